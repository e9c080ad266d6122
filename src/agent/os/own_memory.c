#include "agent/os/own_memory.h"

#include <sys/mman.h>

#include "agent/os/addresses.h"
#include "agent/os/say.h"
#include "base/syscall.h"

#define ZONE_BASE (0x2aULL << 40)
#define SPARE_ROOM GIB(1024)
#define RESERVE_BYTES MIB(8)
#define RESERVE_MAPPINGS 16

static uintptr_t zone, next_address, reserve;

uintptr_t own_spare_address(void)
{
    if (!zone) {
        uint16_t slide = 0;
        SYS(getrandom, &slide, sizeof(slide), 0);
        zone = ZONE_BASE + slide * MIB(16);
        next_address = zone + SPARE_ROOM;
    }
    return zone;
}

bool own_contains(uintptr_t address)
{
    return zone <= address && address < next_address;
}

static long map_in_zone(size_t bytes, int protection, int flags, int fd)
{
    own_spare_address();
    long address = SYS(mmap, next_address, bytes, protection, flags | MAP_NORESERVE, fd, 0);
    if (!sys_failed(address))
        next_address += leaf_start(bytes) + 2 * LEAF_BYTES;
    return address;
}

void *own_try_allocate(size_t bytes)
{
    long address = map_in_zone(bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (sys_failed(address))
        return NULL;
    SYS(madvise, address, bytes, MADV_NOHUGEPAGE);
    return (void *)address;
}

void *own_allocate(size_t bytes)
{
    void *memory = own_try_allocate(bytes);
    if (!memory && own_release_reserve())
        memory = own_try_allocate(bytes);
    if (!memory)
        die("cannot map the pager's tables; raise `ulimit -v` and vm.max_map_count", 0);
    return memory;
}

void own_keep_reserve(void)
{
    if (reserve)
        return;
    long address = map_in_zone(RESERVE_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (sys_failed(address))
        return;
    reserve = (uintptr_t)address;
    for (size_t page = 1; page < RESERVE_MAPPINGS; page += 2)
        SYS(mprotect, reserve + page * PAGE_BYTES, PAGE_BYTES, PROT_READ);
}

bool own_release_reserve(void)
{
    bool released = reserve && SYS(munmap, reserve, RESERVE_BYTES) == 0;
    reserve = 0;
    return released;
}

void *own_map_file(int fd, size_t bytes, int protection)
{
    long address = map_in_zone(bytes, protection, MAP_SHARED, fd);
    if (sys_failed(address))
        return NULL;
    SYS(madvise, address, bytes, MADV_DONTFORK);
    SYS(madvise, address, bytes, MADV_DONTDUMP);
    return (void *)address;
}

uintptr_t own_map_leaf(void)
{
    long address =
        SYS(mmap, own_spare_address() + SPARE_ROOM - 2 * LEAF_BYTES, LEAF_BYTES,
            PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    return sys_failed(address) ? 0 : (uintptr_t)address;
}

void own_unmap_latest(void *address, size_t bytes)
{
    SYS(munmap, address, bytes);
    if ((uintptr_t)address + leaf_start(bytes) + 2 * LEAF_BYTES == next_address)
        next_address = (uintptr_t)address;
}

void own_forget(void *start, size_t bytes)
{
    SYS(madvise, start, bytes, MADV_DONTNEED);
}
