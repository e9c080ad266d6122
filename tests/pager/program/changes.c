#include "program/changes.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/memory/advice.h"
#include "agent/memory/layout.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "base/syscall.h"
#include "kernel/calls.h"
#include "kernel/space.h"
#include "program/touch.h"
#include "program/watchdog.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)
#define LEAST_MANAGED_BYTES KIB(64)

static long call_through_libc(call_handler *errand, const struct call *call)
{
    trace("asks for call %ld on %ld at %#lx", call->number, call->arguments[1] / PAGE_BYTES,
          call->arguments[0]);
    watchdog_expect("an errand", call->arguments[0]);
    long result = errand_run(errand, call);
    watchdog_relax();
    return result;
}

static long call_either_way(call_handler *errand, const struct call *call)
{
    if (!scenario.makes_raw_calls || time_now() < scenario.raw_from_ns || one_in(2))
        return call_through_libc(errand, call);
    watchdog_expect("a raw call", call->arguments[0]);
    long result = call_directly(call);
    watchdog_relax();
    return result;
}

/* A call that fails must change nothing, and the model then stays as it is. */
static bool succeeded(long result)
{
    require(!sys_failed(result) ||
                ((result == -ENOMEM || result == -EAGAIN) && scenario.hoards_mappings),
            "a call has failed with error %ld", -result);
    return !sys_failed(result);
}

static struct range choose_range(void)
{
    size_t pages = roll_size(one_in(16) ? scenario.pages : 64);
    uintptr_t start = max_u64(PROGRAM_START, choose_address() - roll(pages) * PAGE_BYTES);
    return (struct range){start, min_u64(pages * PAGE_BYTES, PROGRAM_END - start)};
}

/* What the program takes to be part of one mapping. It may be empty. */
static struct range choose_mapped_range(void)
{
    struct range range = choose_range();
    const struct expected *first = model_at(range.start);
    size_t count = 0;
    while (count < range.bytes / PAGE_BYTES && first[count].is_mapped &&
           first[count].is_read_only == first->is_read_only &&
           first[count].is_wiped_on_fork == first->is_wiped_on_fork)
        count++;
    return (struct range){range.start, count * PAGE_BYTES};
}

static bool begin(struct range range, enum change change)
{
    return range.bytes > 0 && range_end(range) <= PROGRAM_END && model_begin_change(range, change);
}

bool map_range(struct range range)
{
    if (!begin(range, BEING_REMAPPED))
        return false;
    bool is_done = succeeded(
        call_through_libc(layout_mmap, CALL(mmap, range.start, range.bytes, READ_WRITE,
                                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1)));
    if (is_done)
        model_map(range);
    if (is_done && scenario.wants_huge_pages)
        call_through_libc(advice_give, CALL(madvise, range.start, range.bytes, MADV_HUGEPAGE));
    model_end_change(range);
    return is_done;
}

void map_some(void)
{
    map_range((struct range){choose_address(), LEAST_MANAGED_BYTES + choose_range().bytes});
}

bool unmap_range(struct range range)
{
    if (!begin(range, BEING_REMAPPED))
        return false;
    bool is_done =
        succeeded(call_either_way(layout_munmap, CALL(munmap, range.start, range.bytes)));
    if (is_done)
        model_unmap(range);
    model_end_change(range);
    return is_done;
}

void unmap_some(void)
{
    unmap_range(choose_range());
}

void discard_some(void)
{
    struct range range = choose_mapped_range();
    if (!begin(range, BEING_DISCARDED))
        return;
    if (succeeded(
            call_either_way(advice_give, CALL(madvise, range.start, range.bytes, MADV_DONTNEED))))
        model_discard(range);
    model_end_change(range);
}

/* Linux moves only what is one mapping to it too. */
void move_some(void)
{
    struct range from = choose_mapped_range(),
                 to = {one_in(2) ? kernel_busiest_page() : choose_address(), from.bytes};
    if (!begin(from, BEING_REMAPPED))
        return;
    if (begin(to, BEING_REMAPPED)) {
        long result = call_either_way(layout_mremap, CALL(mremap, from.start, from.bytes, to.bytes,
                                                          MREMAP_MAYMOVE | MREMAP_FIXED, to.start));
        if (result != -EFAULT && succeeded(result))
            model_move(from, to.start);
        model_end_change(to);
    }
    model_end_change(from);
}

/* The kernel chooses where it goes, so no other change may be under way. */
void grow_some(void)
{
    const struct range all = {PROGRAM_START, PROGRAM_END - PROGRAM_START};
    struct range from = choose_mapped_range();
    size_t bytes = from.bytes + roll_size(32) * PAGE_BYTES;
    if (from.bytes == 0 || !begin(all, BEING_REMAPPED))
        return;
    long to = call_through_libc(layout_mremap,
                                CALL(mremap, from.start, from.bytes, bytes, MREMAP_MAYMOVE));
    if (to != -EFAULT && succeeded(to)) {
        if ((uintptr_t)to != from.start)
            model_move(from, to);
        struct range tail = {to + from.bytes, bytes - from.bytes};
        FOR_EACH_PAGE (at, tail.start, range_end(tail))
            *model_at(at) = *model_at(to);
        model_discard(tail);
    }
    model_end_change(all);
}

void protect_some(void)
{
    struct range range = choose_mapped_range();
    if (!begin(range, BEING_REMAPPED))
        return;
    bool is_read_only = !model_at(range.start)->is_read_only && one_in(3);
    if (succeeded(call_either_way(layout_mprotect, CALL(mprotect, range.start, range.bytes,
                                                        is_read_only ? PROT_READ : READ_WRITE))))
        FOR_EACH_PAGE (at, range.start, range_end(range))
            model_at(at)->is_read_only = is_read_only;
    model_end_change(range);
}

void wipe_some_on_fork(void)
{
    struct range range = choose_mapped_range();
    if (!scenario.forks || !begin(range, BEING_REMAPPED))
        return;
    bool wipes = !model_at(range.start)->is_wiped_on_fork;
    if (succeeded(call_through_libc(advice_give, CALL(madvise, range.start, range.bytes,
                                                      wipes ? MADV_WIPEONFORK : MADV_KEEPONFORK))))
        FOR_EACH_PAGE (at, range.start, range_end(range))
            model_at(at)->is_wiped_on_fork = wipes;
    model_end_change(range);
}

void keep_some_local(void)
{
    struct range range = choose_mapped_range();
    if (scenario.loses_pages || !begin(range, BEING_LOOKED_AT))
        return;
    call_through_libc(keep_range, ARGUMENTS(range.start, range_end(range), (long)"a test"));
    lie_in_wait(MILLISECONDS(100));
    FOR_EACH_PAGE (at, range.start, range_end(range))
        model_check(at, entry_read(at));
    call_through_libc(keep_release_range, ARGUMENTS(0));
    model_end_change(range);
}
