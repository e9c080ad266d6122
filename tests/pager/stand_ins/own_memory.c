#include "agent/os/own_memory.h"

#include <string.h>
#include <sys/mman.h>

#include "host/records.h"
#include "kernel/calls.h"
#include "kernel/space.h"
#include "report.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)
#define STAGING_BYTES (2 * LEAF_BYTES)

static bool has_reserve;

/* Only staging areas, which are known by their size, need to be the fake kernel's. */
void *own_try_allocate(size_t bytes)
{
    static uintptr_t next = VISIBLE_START;
    if (bytes == STAGING_BYTES) {
        next += bytes;
        return (void *)kernel_mmap(next - bytes, bytes, READ_WRITE, MAP_FIXED, -1, 0);
    }
    void *memory =
        mmap(NULL, bytes, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    require(memory != MAP_FAILED, "out of memory");
    return memory;
}

void *own_allocate(size_t bytes)
{
    return own_try_allocate(bytes);
}

void own_keep_reserve(void)
{
    has_reserve |= !mappings_hoarded();
}

bool own_release_reserve(void)
{
    bool had_reserve = has_reserve;
    has_reserve = false;
    if (had_reserve && mappings_hoarded())
        mappings_hoard(8);
    return had_reserve;
}

void *own_map_file(int fd, size_t bytes, int protection)
{
    (void)bytes, (void)protection;
    require(fd == FD_RECORDS, "the fake lacks such a file");
    return (void *)host_record_table();
}

bool own_contains(uintptr_t address)
{
    return address >= SPARE_START && address < SPACE_END;
}

uintptr_t own_spare_address(void)
{
    return SPARE_START;
}

uintptr_t own_map_leaf(void)
{
    return kernel_mmap(FRESH_LEAF, LEAF_BYTES, READ_WRITE, MAP_FIXED, -1, 0) < 0 ? 0 : FRESH_LEAF;
}

void own_forget(void *start, size_t bytes)
{
    memset(start, 0, bytes);
}
