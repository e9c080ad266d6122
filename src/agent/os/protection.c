#include "agent/os/protection.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include "agent/os/own_memory.h"
#include "base/page.h"
#include "base/syscall.h"

/* Linux's struct procmap_query, which older headers lack. */
struct map_query {
    uint64_t size, flags, address;
    uint64_t start, end, access;
    uint64_t unused[7];
};

#define MAP_QUERY _IOWR('f', 17, struct map_query)

#define QUERY_COVERING_OR_NEXT 0x10

static long maps_fd;

void protection_start(void)
{
    maps_fd = SYS(open, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC);
}

struct protection protection_at(uintptr_t start, uintptr_t end)
{
    struct protection found = {end, PROT_READ | PROT_WRITE, false};
    struct map_query query = {.size = sizeof(query), .address = start};
    if (SYS(ioctl, maps_fd, MAP_QUERY, &query) == 0) {
        found.end = min_u64(end, query.end);
        found.access = (int)query.access & (PROT_READ | PROT_WRITE | PROT_EXEC);
    }
    /* It does nothing else to a private mapping. */
    found.locked = SYS(msync, start, found.end - start, MS_INVALIDATE) == -EBUSY;
    return found;
}

bool protection_is_plain(uintptr_t start, uintptr_t end)
{
    while (start < end) {
        struct protection found = protection_at(start, end);
        if (found.access != (PROT_READ | PROT_WRITE) || found.locked)
            return false;
        start = found.end;
    }
    return true;
}

struct span protection_next_mapping(uintptr_t address)
{
    struct map_query query = {
        .size = sizeof(query), .flags = QUERY_COVERING_OR_NEXT, .address = address};
    if (SYS(ioctl, maps_fd, MAP_QUERY, &query) < 0)
        return (struct span){UINTPTR_MAX, UINTPTR_MAX};
    return (struct span){query.start, query.end};
}

bool protection_moves_several_mappings(void)
{
    const size_t half = 2 * PAGE_BYTES;
    long start =
        SYS(mmap, own_spare_address(), 2 * half, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (sys_failed(start))
        return false;
    bool moves = SYS(mprotect, start, PAGE_BYTES, PROT_READ) == 0 &&
                 !sys_failed(SYS(mremap, start, half, half, MREMAP_MAYMOVE | MREMAP_FIXED,
                                 (uintptr_t)start + half));
    SYS(munmap, start, 2 * half);
    return moves;
}
