/* Cases that change part of a mapping. */
#include <errno.h>
#include <signal.h>
#include <sys/shm.h>
#include <unistd.h>

#include "semantics.h"

/* Most cases act on these pages, and check that the rest are left alone. */
#define FIRST ((size_t)11)
#define END ((size_t)43)
#define PART_BYTES ((END - FIRST) * PAGE)

static char *part(const struct region *region)
{
    return page_at(region, FIRST);
}

static void expect_rest_kept(const struct region *region)
{
    expect_kept(region, 0, FIRST);
    expect_kept(region, END, REGION_PAGES);
}

static void advise_part(const struct region *region, int advice)
{
    REQUIRE(call_madvise(region->via, part(region), PART_BYTES, advice) == 0);
}

static bool is_unmapped(char *page)
{
    return msync(page, PAGE, MS_ASYNC) < 0 && errno == ENOMEM;
}

static void expect_zeros_in_child(const struct region *region, size_t first, size_t end)
{
    pid_t child = call_fork(region->via);
    if (child == 0) {
        expect_zeros(region, first, end);
        _exit(0);
    }
    expect_success(child);
}

static void map_fixed(const struct region *region)
{
    REQUIRE(call_mmap(region->via, part(region), PART_BYTES, READ_WRITE, MAP_FIXED) ==
            part(region));
    expect_zeros(region, FIRST, END);
    expect_rest_kept(region);
}

static void unmap(const struct region *region)
{
    REQUIRE(call_munmap(region->via, part(region), PART_BYTES - 1) == 0);
    REQUIRE(is_unmapped(part(region)) && is_unmapped(page_at(region, END - 1)));
    map_fixed(region);
}

static void map_file_over(const struct region *region)
{
    int file = memfd_create("file", 0);
    REQUIRE(ftruncate(file, PART_BYTES) == 0);
    REQUIRE(mmap(part(region), PART_BYTES, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0) ==
            part(region));
    expect_zeros(region, FIRST, END);
    overwrite(region, FIRST, END);
    press();
    char *view = mmap(NULL, PART_BYTES, PROT_READ, MAP_SHARED, file, 0);
    expect_pages(view, END - FIRST, ~region->key + FIRST, region->name);
    expect_rest_kept(region);
    close(file);
}

static void attach_segment_over(const struct region *region)
{
    int segment = shmget(IPC_PRIVATE, PART_BYTES, 0600);
    void *attached = shmat(segment, part(region), SHM_REMAP);
    shmctl(segment, IPC_RMID, NULL);
    REQUIRE(attached == part(region));
    advise_part(region, MADV_DONTNEED);
    expect_zeros(region, FIRST, END);
    REQUIRE(shmdt(attached) == 0);
    map_fixed(region);
}

static void grow_in_place(const struct region *region)
{
    REQUIRE(call_mremap(region->via, region->start, REGION_BYTES, 3 * REGION_BYTES, 0, NULL) ==
            region->start);
    expect_zeros(region, REGION_PAGES, 2 * REGION_PAGES);
    overwrite(region, 2 * REGION_PAGES, 3 * REGION_PAGES);
    press();
    expect_kept(region, 0, REGION_PAGES);
    expect_overwritten(region, 2 * REGION_PAGES, 3 * REGION_PAGES);
}

static void grow_elsewhere(const struct region *region)
{
    char *moved =
        call_mremap(region->via, part(region), PART_BYTES, 2 * PART_BYTES, MREMAP_MAYMOVE, NULL);
    REQUIRE(moved != MAP_FAILED && is_unmapped(part(region)));
    expect_pages(moved, END - FIRST, region->key + FIRST, region->name);
    expect_pages(moved + PART_BYTES, END - FIRST, 0, region->name);
    fill_pages(moved, 2 * (END - FIRST), 7);
    expect_rest_kept(region);
}

static void shrink_and_grow(const struct region *region)
{
    char *start = region->start;
    REQUIRE(call_mremap(region->via, start, REGION_BYTES, FIRST * PAGE, 0, NULL) == start);
    REQUIRE(call_mremap(region->via, start, FIRST * PAGE, REGION_BYTES, 0, NULL) == start);
    expect_kept(region, 0, FIRST);
    expect_zeros_in_child(region, FIRST, REGION_PAGES);
    expect_zeros(region, FIRST, REGION_PAGES);
}

static void move_over_itself(const struct region *region)
{
    char *to = page_at(region, END);
    REQUIRE(call_mremap(region->via, region->start, FIRST * PAGE, FIRST * PAGE,
                        MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
    expect_pages(to, FIRST, region->key, region->name);
    expect_kept(region, FIRST, END);
    expect_kept(region, END + FIRST, REGION_PAGES);
}

static void move_and_keep_mapped(const struct region *region)
{
    char *moved = call_mremap(region->via, part(region), PART_BYTES, PART_BYTES,
                              MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
    REQUIRE(moved != MAP_FAILED);
    expect_zeros_in_child(region, FIRST, END);
    expect_zeros(region, FIRST, END);
    overwrite(region, FIRST, END);
    expect_pages(moved, END - FIRST, region->key + FIRST, region->name);
    expect_rest_kept(region);
}

static void failed_calls(const struct region *region)
{
    enum via via = region->via;
    char *start = part(region);
    REQUIRE(call_munmap(via, start + 1, PART_BYTES) < 0 && errno == EINVAL);
    REQUIRE(call_madvise(via, start + 1, PART_BYTES, MADV_DONTNEED) < 0 && errno == EINVAL);
    REQUIRE(call_madvise(via, start, -PAGE, MADV_DONTNEED) < 0 && errno == EINVAL);
    REQUIRE(call_madvise(via, start, PART_BYTES, MADV_REMOVE) < 0);
    REQUIRE(call_madvise(via, start, 0, MADV_DONTNEED) == 0);
    REQUIRE(call_mprotect(via, start + 1, PART_BYTES, PROT_NONE) < 0 && errno == EINVAL);
    REQUIRE(call_mremap(via, start, PART_BYTES, 2 * PART_BYTES, 0, NULL) == MAP_FAILED &&
            errno == ENOMEM);
    REQUIRE(call_mremap(via, start, PART_BYTES, PART_BYTES, MREMAP_MAYMOVE | MREMAP_FIXED,
                        start + PAGE) == MAP_FAILED &&
            errno == EINVAL);
    REQUIRE(call_mmap(via, start, PART_BYTES, READ_WRITE, MAP_FIXED_NOREPLACE) == MAP_FAILED &&
            errno == EEXIST);
    REQUIRE(mmap(start, PART_BYTES, READ_WRITE, MAP_PRIVATE | MAP_FIXED, -1, 0) == MAP_FAILED &&
            errno == EBADF);
    expect_kept(region, 0, REGION_PAGES);
    overwrite(region, 0, REGION_PAGES);
}

static _Atomic size_t traps;
static enum via trap_via;

static void on_trap(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    REQUIRE(info->si_code == SEGV_ACCERR);
    REQUIRE(call_mprotect(trap_via, (void *)((uintptr_t)info->si_addr & ~(PAGE - 1)), PAGE,
                          READ_WRITE) == 0);
    traps++;
}

/* As a garbage collector does: each page traps once, and the handler opens it. */
static void protect_and_trap(const struct region *region, int protection)
{
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    traps = 0;
    trap_via = region->via;
    sigaction(SIGSEGV, &action, NULL);
    REQUIRE(call_mprotect(region->via, part(region), PART_BYTES, protection) == 0);
    press();
    expect_kept(region, 0, REGION_PAGES);
    REQUIRE(traps == (protection == PROT_NONE ? END - FIRST : 0));
    overwrite(region, 0, END); /* a running start, which a pager may take as a cue to work ahead */
    REQUIRE(traps == END - FIRST);
    signal(SIGSEGV, SIG_DFL);
    press();
    expect_overwritten(region, FIRST, END);
}

static void protect_none(const struct region *region)
{
    protect_and_trap(region, PROT_NONE);
}

static void protect_read_only(const struct region *region)
{
    protect_and_trap(region, PROT_READ);
}

static void expect_part_resident(const struct region *region)
{
    unsigned char resident[END - FIRST];
    REQUIRE(mincore(part(region), PART_BYTES, resident) == 0);
    for (size_t i = 0; i < sizeof(resident); i++)
        REQUIRE(resident[i] & 1);
}

static void lock(const struct region *region)
{
    REQUIRE(call_mlock(region->via, part(region) + 1, PART_BYTES - 2) == 0);
    expect_part_resident(region);
    press();
    expect_part_resident(region);
    REQUIRE(call_madvise(region->via, part(region), PART_BYTES, MADV_DONTNEED) < 0 &&
            errno == EINVAL);
    expect_kept(region, 0, REGION_PAGES);
    overwrite(region, FIRST, END);
    REQUIRE(call_munlock(region->via, part(region), PART_BYTES) == 0);
    press();
    expect_overwritten(region, FIRST, END);
}

static void discard_locked(const struct region *region)
{
    REQUIRE(mlock2(part(region), PART_BYTES, MLOCK_ONFAULT) == 0);
    advise_part(region, MADV_DONTNEED_LOCKED);
    expect_zeros(region, FIRST, END);
    expect_rest_kept(region);
}

static void discard(const struct region *region)
{
    REQUIRE(call_madvise(region->via, part(region), PART_BYTES - 1, MADV_DONTNEED) == 0);
    expect_zeros(region, FIRST, END);
    expect_rest_kept(region);
}

/* Linux reports the hole, but discards on both sides of it. */
static void discard_across_hole(const struct region *region)
{
    REQUIRE(call_munmap(region->via, page_at(region, FIRST + 4), PAGE) == 0);
    REQUIRE(call_madvise(region->via, part(region), PART_BYTES, MADV_DONTNEED) < 0 &&
            errno == ENOMEM);
    expect_zeros(region, FIRST, FIRST + 4);
    expect_zeros(region, FIRST + 5, END);
    expect_rest_kept(region);
}

/* Linux stops at the locked page, and keeps what follows. */
static void discard_up_to_lock(const struct region *region)
{
    REQUIRE(call_mlock(region->via, page_at(region, FIRST + 4), PAGE) == 0);
    REQUIRE(call_madvise(region->via, part(region), PART_BYTES, MADV_DONTNEED) < 0 &&
            errno == EINVAL);
    expect_zeros(region, FIRST, FIRST + 4);
    expect_kept(region, FIRST + 4, REGION_PAGES);
}

static void free_then_write(const struct region *region)
{
    advise_part(region, MADV_FREE);
    overwrite(region, FIRST, END);
    press();
    expect_overwritten(region, FIRST, END);
    expect_rest_kept(region);
}

static void harmless_advice(const struct region *region)
{
    static const int advice[] = {
        MADV_WILLNEED, MADV_COLD,     MADV_PAGEOUT,   MADV_RANDOM,        MADV_NORMAL,
        MADV_DONTDUMP, MADV_HUGEPAGE, MADV_MERGEABLE, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
    for (size_t i = 0; i < COUNT_OF(advice); i++)
        REQUIRE(call_madvise(region->via, part(region), PART_BYTES, advice[i]) == 0 ||
                errno == EINVAL); /* a kernel without huge pages or KSM */
    press();
    expect_kept(region, 0, REGION_PAGES);
}

static void dont_fork(const struct region *region)
{
    advise_part(region, MADV_DONTFORK);
    overwrite(region, FIRST, FIRST + 1);
    pid_t child = call_fork(region->via);
    if (child == 0) {
        for (size_t page = FIRST; page < END; page++)
            REQUIRE(is_unmapped(page_at(region, page)));
        map_fixed(region);
        _exit(0);
    }
    expect_success(child);
    expect_kept(region, FIRST + 1, REGION_PAGES);
}

static void wipe_on_fork(const struct region *region)
{
    advise_part(region, MADV_WIPEONFORK);
    pid_t child = call_fork(region->via);
    if (child == 0) {
        expect_zeros(region, FIRST, END);
        expect_rest_kept(region);
        _exit(0);
    }
    expect_success(child);
    expect_kept(region, 0, REGION_PAGES);
}

/* The child reads only after the parent has written, discarded and unmapped. */
static void fork_snapshot(const struct region *region)
{
    int gate[2];
    REQUIRE(pipe(gate) == 0);
    pid_t child = call_fork(region->via);
    if (child == 0) {
        char byte;
        close(gate[1]);
        REQUIRE(read(gate[0], &byte, 1) == 0);
        expect_kept(region, 0, REGION_PAGES);
        overwrite(region, 0, REGION_PAGES);
        _exit(0);
    }
    overwrite(region, 0, FIRST);
    advise_part(region, MADV_DONTNEED);
    REQUIRE(call_munmap(region->via, page_at(region, END), PAGE) == 0);
    press();
    close(gate[0]);
    close(gate[1]);
    expect_success(child);
    expect_overwritten(region, 0, FIRST);
    expect_kept(region, END + 1, REGION_PAGES);
}

const struct semantic_case mapping_cases[] = {
    {"map-fixed", map_fixed},
    {"unmap", unmap},
    {"map-file-over", map_file_over},
    {"attach-segment-over", attach_segment_over},
    {"grow-in-place", grow_in_place},
    {"grow-elsewhere", grow_elsewhere},
    {"shrink-and-grow", shrink_and_grow},
    {"move-over-itself", move_over_itself},
    {"move-and-keep-mapped", move_and_keep_mapped},
    {"failed-calls", failed_calls},
    {"protect-none", protect_none},
    {"protect-read-only", protect_read_only},
    {"lock", lock},
    {"discard-locked", discard_locked},
    {"discard", discard},
    {"discard-across-hole", discard_across_hole},
    {"discard-up-to-lock", discard_up_to_lock},
    {"free-then-write", free_then_write},
    {"harmless-advice", harmless_advice},
    {"dont-fork", dont_fork},
    {"wipe-on-fork", wipe_on_fork},
    {"fork-snapshot", fork_snapshot},
    {0},
};
