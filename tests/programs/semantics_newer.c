/* Calls that only newer kernels have. Where this one lacks a call, its case checks that the refusal
 * leaves the memory alone. */
#include <errno.h>
#include <linux/mempolicy.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "semantics.h"

#define FIRST ((size_t)8)
#define END ((size_t)24)
#define GUARD_INSTALL 102
#define GUARD_REMOVE 103
#define ADVICE_COLLAPSE 25
#define CALL_MSEAL 462

static bool is_readable(const void *page)
{
    return access(page, F_OK) == 0 || errno != EFAULT;
}

/* Two ranges, so that the count of bytes is checked too. */
static bool advise_through_pidfd(const struct region *region, int advice)
{
    struct iovec ranges[] = {{page_at(region, FIRST), PAGE},
                             {page_at(region, FIRST + 1), (END - FIRST - 1) * PAGE}};
    int self = (int)syscall(SYS_pidfd_open, getpid(), 0);
    long done = region->via == VIA_LIBC ? process_madvise(self, ranges, 2, advice, 0)
                                        : syscall(SYS_process_madvise, self, ranges, 2, advice, 0);
    REQUIRE(done == (END - FIRST) * PAGE || errno == EINVAL);
    close(self);
    return done > 0;
}

static void expect_only_part_emptied(const struct region *region, bool is_emptied)
{
    press();
    (is_emptied ? expect_zeros : expect_kept)(region, FIRST, END);
    expect_kept(region, 0, FIRST);
    expect_kept(region, END, REGION_PAGES);
}

static void guards(const struct region *region)
{
    bool has_guards = advise_through_pidfd(region, GUARD_INSTALL);
    if (has_guards) {
        /* A run of first touches must not be carried on into the guards. */
        REQUIRE(madvise(region->start, FIRST * PAGE, MADV_DONTNEED) == 0);
        fill_pages(region->start, FIRST, region->key);
        REQUIRE(!is_readable(page_at(region, FIRST)));
        REQUIRE(advise_through_pidfd(region, GUARD_REMOVE));
    }
    expect_only_part_emptied(region, has_guards);
}

static void free_through_pidfd(const struct region *region)
{
    expect_only_part_emptied(region, advise_through_pidfd(region, MADV_DONTNEED));
}

static void advice_that_keeps_bytes(const struct region *region)
{
    REQUIRE(madvise(region->start, REGION_BYTES, MADV_REMOVE) < 0 && errno == EINVAL);
    const int advices[] = {MADV_POPULATE_READ, MADV_COLD, MADV_PAGEOUT, MADV_POPULATE_WRITE};
    for (size_t i = 0; i < COUNT_OF(advices); i++)
        REQUIRE(madvise(region->start, REGION_BYTES, advices[i]) == 0);
    expect_only_part_emptied(region, false);
}

static void collapse(const struct region *region)
{
    char *huge = map_pages(4 * PAGES_PER_MIB);
    huge += -(uintptr_t)huge % (2 * MIB);
    fill_pages(huge, 300, region->key);
    press();
    madvise(huge, 2 * MIB, ADVICE_COLLAPSE); /* the kernel may have no huge page to give */
    press();
    expect_pages(huge, 300, region->key, region->name);
    expect_pages(huge + 300 * PAGE, 212, 0, region->name);
}

static void seal(const struct region *region)
{
    if (syscall(CALL_MSEAL, region->start, REGION_BYTES, 0) == 0)
        REQUIRE(munmap(region->start, PAGE) < 0 && errno == EPERM);
    overwrite(region, FIRST, END);
    press();
    expect_overwritten(region, FIRST, END);
    expect_kept(region, END, REGION_PAGES);
}

static void bind_to_node(const struct region *region)
{
    int mode = MPOL_BIND;
    bool has_numa = syscall(SYS_mbind, region->start, REGION_BYTES, mode, &(long){1}, 64, 0) == 0;
    overwrite(region, FIRST, END);
    press();
    REQUIRE(!has_numa ||
            syscall(SYS_get_mempolicy, &mode, NULL, 0, page_at(region, FIRST), MPOL_F_ADDR) == 0);
    REQUIRE(mode == MPOL_BIND);
    expect_overwritten(region, FIRST, END);
    expect_kept(region, END, REGION_PAGES);
}

static bool moves_with_gap(char *start)
{
    REQUIRE(munmap(start + FIRST * PAGE, (END - FIRST) * PAGE) == 0);
    return mremap(start, REGION_BYTES, REGION_BYTES, MREMAP_MAYMOVE | MREMAP_FIXED,
                  start + REGION_BYTES) != MAP_FAILED;
}

static void move_several_mappings(const struct region *region)
{
    struct region moved = *region;
    bool is_moved = moves_with_gap(region->start);
    REQUIRE(is_moved == moves_with_gap(map_unmanaged(2 * REGION_BYTES)));
    moved.start += is_moved ? REGION_BYTES : 0;
    press();
    expect_kept(&moved, 0, FIRST);
    REQUIRE(!is_readable(page_at(&moved, FIRST)));
    expect_kept(&moved, END, REGION_PAGES);
}

const struct semantic_case newer_cases[] = {
    {"guards", guards},
    {"free-through-pidfd", free_through_pidfd},
    {"advice-that-keeps-bytes", advice_that_keeps_bytes},
    {"collapse", collapse},
    {"seal", seal},
    {"bind-to-node", bind_to_node},
    {"move-several-mappings", move_several_mappings},
    {0},
};
