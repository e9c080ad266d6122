#include "agent/preload/mapping.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/shm.h>

#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/unmanaged.h"
#include "agent/memory/layout.h"
#include "agent/os/addresses.h"
#include "agent/os/libc.h"
#include "agent/os/own_memory.h"
#include "agent/os/proc.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/filters.h"
#include "agent/preload/qemu.h"
#include "agent/preload/status.h"
#include "base/syscall.h"

#define QUIET_COMMIT_BYTES MIB(1)
#define KNOWN_REMAP_FLAGS (MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP)

static bool overlaps(long address, long length, unsigned flags)
{
    uintptr_t start = (uintptr_t)address, end = start + page_ceiling((uintptr_t)length);
    return start == page_floor(start) && start < end && end <= ADDRESS_LIMIT &&
           regions_may_overlap(start, end, flags);
}

bool mapping_concerns_us(long address, long length)
{
    return overlaps(address, length, 0);
}

static long on_pager_if(bool concerns_us, call_handler *task, const struct call *call)
{
    return concerns_us ? status_on_pager(task, call) : call_directly(call);
}

static void forget_unmanaged(long address, long length)
{
    uintptr_t end = (uintptr_t)address + page_ceiling((uintptr_t)length);
    if (unmanaged_may_overlap((uintptr_t)address, end))
        errand_run(keep_count_unmanaged, ARGUMENTS(address, (long)end));
}

/* False if shared pages in the range could not be made private. */
static bool flag_range(long address, long length, unsigned set, unsigned clear)
{
    long start = (long)page_floor((uintptr_t)address);
    length += address - start;
    return !overlaps(start, length, 0) ||
           errand_run(layout_flag, ARGUMENTS(start, length, set, clear)) != -ENOMEM;
}

void mapping_keep_local(uintptr_t start, size_t bytes)
{
    if (status_is_managed())
        flag_range((long)start, (long)bytes, REGION_FROZEN, 0);
}

/* The pager cannot see the program's descriptors, so the file is mapped here and moved there. */
static long map_file_over_region(const struct call *call)
{
    const long *a = call->arguments;
    if (filters_are_strict()) /* it may allow this call and no other */
        return flag_range(a[0], a[1], REGION_FROZEN, 0) ? call_directly(call) : -ENOMEM;
    long spare = SYS(mmap, 0, a[1], a[2], a[3] & ~(long)MAP_FIXED, a[4], a[5]);
    if (sys_failed(spare))
        return spare;
    uintptr_t end = (uintptr_t)a[0] + page_ceiling((uintptr_t)a[1]);
    if ((uintptr_t)spare < end && a[0] < spare + a[1]) { /* it fell into a hole in the range */
        SYS(munmap, spare, a[1]);
        status_on_pager(layout_munmap, CALL(munmap, a[0], a[1]));
        return call_directly(call);
    }
    long result = status_on_pager(
        layout_mremap, CALL(mremap, spare, a[1], a[1], MREMAP_MAYMOVE | MREMAP_FIXED, a[0]));
    if (sys_failed(result))
        SYS(munmap, spare, a[1]);
    return result;
}

long mapping_mmap(const struct call *call)
{
    const long *a = call->arguments;
    bool is_fixed = (a[3] & MAP_FIXED) && !(a[3] & MAP_FIXED_NOREPLACE);
    bool replaces = is_fixed && overlaps(a[0], a[1], 0);
    if (is_fixed)
        forget_unmanaged(a[0], a[1]);
    long result = replaces && !(a[3] & MAP_ANONYMOUS)
                      ? map_file_over_region(call)
                      : on_pager_if(replaces || layout_wants_mapping(call), layout_mmap, call);
    if (guest.is_qemu)
        qemu_check_mapping(call, result);
    return result;
}

long mapping_munmap(const struct call *call)
{
    const long *a = call->arguments;
    forget_unmanaged(a[0], a[1]);
    return on_pager_if(overlaps(a[0], a[1], 0), layout_munmap, call);
}

long mapping_mremap(const struct call *call)
{
    const long *a = call->arguments;
    bool concerns_us =
        overlaps(a[0], a[1], 0) || ((a[3] & MREMAP_FIXED) && overlaps(a[4], a[2], 0));
    /* The kernel checks the flags before it finds that nothing is mapped at 0. */
    if (concerns_us && (a[3] & ~(long)KNOWN_REMAP_FLAGS) &&
        call_directly(CALL(mremap, 0, a[1], a[2], a[3] & ~(long)MREMAP_FIXED, a[4])) != -EINVAL) {
        long reason = (long)"it has remapped it in a way that memblade does not know";
        errand_run(keep_give_back, ARGUMENTS(a[0], (long)call_end(call), reason));
    }
    long result = on_pager_if(concerns_us, layout_mremap, call);
    if (!sys_failed(result) && result != a[0])
        forget_unmanaged(a[0], a[1]);
    return result;
}

long mapping_mprotect(const struct call *call)
{
    const long *a = call->arguments;
    /* malloc commits its arenas a page at a time, and only a statistic depends on hearing of it. */
    bool is_small_commit = errands_are_served() && call->number == SYS_mprotect &&
                           a[2] == (PROT_READ | PROT_WRITE) && (uint64_t)a[1] < QUIET_COMMIT_BYTES;
    return on_pager_if(overlaps(a[0], a[1], is_small_commit ? REGION_FROZEN : 0), layout_mprotect,
                       call);
}

long mapping_shmat(const struct call *call)
{
    return on_pager_if(call->arguments[2] & SHM_REMAP, layout_shmat, call);
}

long mapping_brk(const struct call *call)
{
    return on_pager_if(call->arguments[0] && !guest.is_qemu, layout_brk, call);
}

/* The call may fault its pages in, so this thread makes it while the pager serves. */
static long call_with_flag(const struct call *call, long address, long length, unsigned flag)
{
    if (!flag_range(address, length, flag, 0))
        return -ENOMEM;
    long result = call_directly(call);
    if (result == -EPERM || result == -EINVAL || result == -ENOMEM)
        flag_range(address, length, 0, flag & REGION_LOCKED);
    return result;
}

long mapping_make_special(const struct call *call, long address, long length)
{
    return call_with_flag(call, address, length, REGION_SPECIAL);
}

static long begin_binding(const struct call *call)
{
    keep_begin_range(call_start(call), call_end(call));
    return layout_make_plain(call_start(call), call_end(call)) ? 0 : -ENOMEM;
}

static long end_binding(const struct call *call)
{
    layout_read_policies(call_start(call), call_end(call));
    return keep_release_range(NULL);
}

/* On a mapping of frames, the policy would go to the group's file. */
long mapping_mbind(const struct call *call)
{
    if (!overlaps(call->arguments[0], call->arguments[1], 0))
        return call_directly(call);
    long result = errand_run(begin_binding, call) == -ENOMEM ? -ENOMEM : call_directly(call);
    errand_run(end_binding, call);
    return result;
}

long mapping_mlock(const struct call *call)
{
    return call_with_flag(call, call->arguments[0], call->arguments[1], REGION_LOCKED);
}

static void fill_if_programs(const struct mapping *mapping, void *unused)
{
    (void)unused;
    uintptr_t start = libc_skip_agent(mapping->start);
    if (!own_contains(start) && start < mapping->end)
        SYS(mlock, start, mapping->end - start);
}

long mapping_mlockall(const struct call *call)
{
    if (guest.is_qemu)
        qemu_refuse_lock();
    /* Left to itself, the kernel would also fill our sparse tables: about 100 MiB. */
    long flags = call->arguments[0];
    bool fills = errands_are_served() && !filters_are_strict() &&
                 (flags & (MCL_CURRENT | MCL_ONFAULT)) == MCL_CURRENT;
    long result = call_with_flag(fills ? CALL(mlockall, flags | MCL_ONFAULT) : call, 0,
                                 (long)ADDRESS_LIMIT, REGION_LOCKED);
    if (result != 0)
        return result;
    if (fills && !proc_each_mapping(false, fill_if_programs, NULL))
        call_directly(call);
    if (fills && (flags & MCL_FUTURE))
        SYS(mlockall, MCL_FUTURE);
    layout_lock_new_mappings(call->arguments[0] & MCL_FUTURE);
    flag_range(0, (long)ADDRESS_LIMIT, 0, 0); /* which unlocks the staging area */
    layout_note_lock_of_all(true);
    status_report(guest.name, LOCKED_ALL);
    return result;
}

static long unlock_range(const struct call *call, long address, long length)
{
    long result = call_directly(call);
    if (result == 0 && call->number == SYS_munlockall) {
        layout_lock_new_mappings(false);
        layout_note_lock_of_all(false);
    }
    if (result == 0 && !layout_locks_new_mappings())
        flag_range(address, length, 0, REGION_LOCKED);
    return result;
}

long mapping_munlock(const struct call *call)
{
    return unlock_range(call, call->arguments[0], call->arguments[1]);
}

long mapping_munlockall(const struct call *call)
{
    return unlock_range(call, 0, (long)ADDRESS_LIMIT);
}
