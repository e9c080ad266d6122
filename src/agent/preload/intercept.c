#include "agent/preload/intercept.h"

#include <errno.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/shm.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/memory/layout.h"
#include "agent/os/addresses.h"
#include "agent/os/own_memory.h"
#include "agent/os/proc.h"
#include "agent/pager/errands.h"
#include "agent/pager/startup.h"
#include "agent/preload/exec.h"
#include "agent/preload/fork.h"
#include "agent/preload/qemu.h"
#include "agent/preload/status.h"
#include "base/syscall.h"

#define START_BYTES MIB(8)
#define QUIET_COMMIT_BYTES MIB(1)

static void start_if_large(void)
{
    if (errands_are_served() || status_has_given_up() || regions_bytes() < START_BYTES)
        return;
    const char *problem = pager_start(false);
    if (!problem)
        return;
    status_give_up();
    if (guest.is_qemu)
        qemu_refuse(problem);
    link_report_unmanaged(guest.name, problem);
}

static long on_pager(call_handler *task, const struct call *call)
{
    struct errand_lock lock;
    errands_lock(&lock);
    long result = task == layout_flag || !status_has_given_up() ? errand_run(task, call)
                                                                : call_directly(call);
    start_if_large();
    errands_unlock(&lock);
    return result;
}

/* False also for a range that the kernel will refuse. */
static bool overlaps(long address, long length, unsigned flags)
{
    uintptr_t start = (uintptr_t)address, end = start + page_ceiling((uintptr_t)length);
    return start == page_floor(start) && start < end && end <= ADDRESS_LIMIT &&
           regions_may_overlap(start, end, flags);
}

static long on_pager_if(bool concerns_us, call_handler *task, const struct call *call)
{
    return concerns_us ? on_pager(task, call) : call_directly(call);
}

/* The pager cannot see the program's descriptors, so the file is mapped here and moved there. */
static long map_file_over_region(const struct call *call)
{
    const long *a = call->arguments;
    long spare = SYS(mmap, 0, a[1], a[2], a[3] & ~(long)MAP_FIXED, a[4], a[5]);
    if (sys_failed(spare))
        return spare;
    uintptr_t end = (uintptr_t)a[0] + page_ceiling((uintptr_t)a[1]);
    if ((uintptr_t)spare < end && a[0] < spare + a[1]) { /* it fell into a hole in the range */
        SYS(munmap, spare, a[1]);
        on_pager(layout_munmap, CALL(munmap, a[0], a[1]));
        return call_directly(call);
    }
    long result = on_pager(layout_mremap,
                           CALL(mremap, spare, a[1], a[1], MREMAP_MAYMOVE | MREMAP_FIXED, a[0]));
    if (sys_failed(result))
        SYS(munmap, spare, a[1]);
    return result;
}

static long intercept_mmap(const struct call *call)
{
    const long *a = call->arguments;
    bool replaces = (a[3] & MAP_FIXED) && !(a[3] & MAP_FIXED_NOREPLACE) && overlaps(a[0], a[1], 0);
    if (guest.is_qemu)
        qemu_check_mapping(call);
    if (replaces && !(a[3] & MAP_ANONYMOUS))
        return map_file_over_region(call);
    return on_pager_if(replaces || layout_wants_mapping(call), layout_mmap, call);
}

static long intercept_mprotect(const struct call *call)
{
    const long *a = call->arguments;
    /* malloc commits its arenas a page at a time, and only a statistic depends on hearing of it. */
    bool is_small_commit = errands_are_served() && call->number == SYS_mprotect &&
                           a[2] == (PROT_READ | PROT_WRITE) && (uint64_t)a[1] < QUIET_COMMIT_BYTES;
    return on_pager_if(overlaps(a[0], a[1], is_small_commit ? REGION_FROZEN : 0), layout_mprotect,
                       call);
}

static void flag_range(long address, long length, unsigned set, unsigned clear)
{
    long start = (long)page_floor((uintptr_t)address);
    if (overlaps(start, length + address - start, 0))
        on_pager(layout_flag, &(struct call){0, {start, length + address - start, set, clear}});
}

void intercept_keep_local(uintptr_t start, size_t bytes)
{
    if (status_is_managed())
        flag_range((long)start, (long)bytes, REGION_FROZEN, 0);
}

/* The call faults its pages in, so this thread makes it while the pager serves. */
static long call_with_flag(const struct call *call, long address, long length, unsigned flag)
{
    flag_range(address, length, flag, 0);
    long result = call_directly(call);
    if (result == -EPERM || result == -EINVAL || result == -ENOMEM)
        flag_range(address, length, 0, flag & REGION_LOCKED);
    return result;
}

static void fill_if_programs(const struct mapping *mapping, void *unused)
{
    (void)unused;
    if (!own_contains(mapping->start))
        SYS(mlock, mapping->start, mapping->end - mapping->start);
}

static long intercept_mlockall(const struct call *call)
{
    /* Left to itself, the kernel would also fill our sparse tables: about 100 MiB. */
    long flags = call->arguments[0];
    bool fills = errands_are_served() && (flags & (MCL_CURRENT | MCL_ONFAULT)) == MCL_CURRENT;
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
    link_report_unmanaged(guest.name, "it has locked all its memory (mlockall)");
    return result;
}

static long unlock_range(const struct call *call, long address, long length)
{
    long result = call_directly(call);
    if (result == 0 && call->number == SYS_munlockall)
        layout_lock_new_mappings(false);
    if (result == 0 && !layout_locks_new_mappings())
        flag_range(address, length, 0, REGION_LOCKED);
    return result;
}

static long intercept_fork(const struct call *call)
{
    struct errand_lock lock;
    long result = fork_begin(&lock, NULL);
    if (result < 0)
        return result;
    result = call_directly(call);
    fork_end(&lock, result == 0);
    return result;
}

static bool clone_is_fork(const struct call *call)
{
    const uint64_t *clone3_arguments = (const uint64_t *)call->arguments[0];
    if (call->number == SYS_clone)
        return !(call->arguments[0] & CLONE_VM) && !call->arguments[1];
    /* Programs probe for clone3 with bad arguments. */
    return (uintptr_t)clone3_arguments >= PAGE_BYTES && call->arguments[1] >= 64 &&
           !(clone3_arguments[0] & CLONE_VM) && !clone3_arguments[5];
}

long intercept(const struct call *call)
{
    const long *a = call->arguments;
    if (call->number == SYS_execve)
        return exec_with_agent(call);
    if (!status_is_managed())
        return call_directly(call);
    switch (call->number) {
    case SYS_mmap:
        return intercept_mmap(call);
    case SYS_munmap:
        return on_pager_if(overlaps(a[0], a[1], 0), layout_munmap, call);
    case SYS_mremap:
        return on_pager_if(overlaps(a[0], a[1], 0) ||
                               ((a[3] & MREMAP_FIXED) && overlaps(a[4], a[2], 0)),
                           layout_mremap, call);
    case SYS_mprotect:
    case SYS_pkey_mprotect:
        return intercept_mprotect(call);
    case SYS_madvise:
        return on_pager_if(layout_cares_about_advice(a[2]) && overlaps(a[0], a[1], 0),
                           layout_madvise, call);
    case SYS_shmat:
        return on_pager_if(a[2] & SHM_REMAP, layout_shmat, call);
    case SYS_brk:
        return on_pager_if(a[0] && !guest.is_qemu, layout_brk, call);
    case SYS_mlock:
    case SYS_mlock2:
        return call_with_flag(call, a[0], a[1], REGION_LOCKED);
    case SYS_mbind:
        return a[2] ? call_with_flag(call, a[0], a[1], REGION_SPECIAL) : call_directly(call);
    case SYS_mlockall:
        return intercept_mlockall(call);
    case SYS_munlock:
        return unlock_range(call, a[0], a[1]);
    case SYS_munlockall:
        return unlock_range(call, 0, (long)ADDRESS_LIMIT);
    case SYS_fork:
        return intercept_fork(call);
    case SYS_clone:
    case SYS_clone3:
        return clone_is_fork(call) ? intercept_fork(call) : call_directly(call);
    default:
        return call_directly(call);
    }
}
