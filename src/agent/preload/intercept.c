#include "agent/preload/intercept.h"

#include <errno.h>
#include <linux/sched.h>
#include <sys/prctl.h>

#include "agent/core/guest.h"
#include "agent/memory/defragment.h"
#include "agent/os/addresses.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/advising.h"
#include "agent/preload/exec.h"
#include "agent/preload/filters.h"
#include "agent/preload/fork.h"
#include "agent/preload/ioctls.h"
#include "agent/preload/mapping.h"
#include "agent/preload/pagemap.h"
#include "agent/preload/sandbox.h"
#include "agent/preload/status.h"
#include "base/fault_points.h"
#include "base/syscall.h"

#define CALL_MAP_SHADOW_STACK 453 /* older headers lack it */
/* Linux numbers its calls from 0 to 336, and on from 424. */
#define FIRST_OF_GAP 337
#define END_OF_GAP 424
#define END_OF_KNOWN 472
#define END_OF_LIKELY 1024

static long intercept_fork(const struct call *call)
{
    return fork_with(call_directly, call, 0);
}

static long intercept_clone(const struct call *call)
{
    unsigned long flags = (unsigned long)call->arguments[0];
    bool is_fork = !(flags & CLONE_VM) && !call->arguments[1];
    return is_fork ? fork_with(call_directly, call, flags) : call_directly(call);
}

static long intercept_clone3(const struct call *call)
{
    const struct clone_args *arguments = (const void *)call->arguments[0];
    /* Programs probe for clone3 with bad arguments. */
    bool is_fork = (uintptr_t)arguments >= PAGE_BYTES &&
                   call->arguments[1] >= CLONE_ARGS_SIZE_VER0 && !(arguments->flags & CLONE_VM) &&
                   !arguments->stack;
    return is_fork ? fork_with(call_directly, call, arguments->flags) : call_directly(call);
}

static long intercept_open(const struct call *call)
{
    return pagemap_watch_open(call, call_directly);
}

static long make_special(const struct call *call)
{
    return mapping_make_special(call, call->arguments[0], call->arguments[1]);
}

/* PR_SET_MEMORY_MERGE: a page that KSM has merged is copied before it is taken, as after a fork.
 * PR_SET_THP_DISABLE: huge pages are only ever advised, and os/references.h has a fallback. */
static long intercept_prctl(const struct call *call)
{
    const long *a = call->arguments;
    /* A kernel without names for mappings refuses an empty range too. */
    if ((int)a[0] == PR_SET_VMA && mapping_concerns_us(a[2], a[3]) &&
        call_directly(CALL(prctl, PR_SET_VMA, a[1], a[2], 0, a[4])) == 0)
        return mapping_make_special(call, a[2], a[3]);
    return call_directly(call);
}

/* Every system call of Linux 7.3 that does more to memory than read and write it, and those that
 * our threads or descriptors bear on. memory/advice.c has the advices, and memory/layout.c mmap's
 * flags. */
static const struct {
    call_handler *make;
    bool needs_mappings;
} calls[END_OF_KNOWN] = {
    [SYS_mmap] = {mapping_mmap, true},
    [SYS_munmap] = {mapping_munmap, true},
    [SYS_mremap] = {mapping_mremap, true},
    [SYS_brk] = {mapping_brk, true},
    [SYS_shmat] = {mapping_shmat, true},
    [SYS_mprotect] = {mapping_mprotect, true},
    [SYS_pkey_mprotect] = {mapping_mprotect, true},
    [SYS_madvise] = {advising_madvise, true},
    [SYS_process_madvise] = {advising_process_madvise, true},
    [SYS_mlock] = {mapping_mlock, true},
    [SYS_mlock2] = {mapping_mlock, true},
    [SYS_munlock] = {mapping_munlock, true},
    [SYS_mlockall] = {mapping_mlockall, false},
    [SYS_munlockall] = {mapping_munlockall, false},
    [SYS_mbind] = {mapping_mbind, true},
    [SYS_set_mempolicy_home_node] = {make_special, true},
    [CALL_MSEAL] = {make_special, true},
    [SYS_prctl] = {intercept_prctl, false},
    [SYS_ioctl] = {ioctls_intercept, false},
    [SYS_open] = {intercept_open, false},
    [SYS_openat] = {intercept_open, false},
    [SYS_openat2] = {intercept_open, false},
    [SYS_fork] = {intercept_fork, false},
    [SYS_clone] = {intercept_clone, false},
    [SYS_clone3] = {intercept_clone3, false},
    [SYS_unshare] = {sandbox_unshare, false},
    [SYS_setns] = {sandbox_setns, false},
    [SYS_landlock_restrict_self] = {sandbox_enter_landlock, false},

    /* They see a remote page as they would one in swap. */
    [SYS_mincore] = {0},
    [SYS_move_pages] = {0},
    [SYS_migrate_pages] = {0},
    /* They do nothing to private anonymous memory, nor to a private mapping of frames. */
    [SYS_msync] = {0},
    [SYS_remap_file_pages] = {0},
    [SYS_shmdt] = {0},
    /* They make mappings of other kinds, and replace none. */
    [CALL_MAP_SHADOW_STACK] = {0, true},
    [SYS_memfd_secret] = {0},
    /* They read or set a thread's policy, or read a mapping's. */
    [SYS_get_mempolicy] = {0},
    [SYS_set_mempolicy] = {0},
    /* They fault pages in like any access, and no page is taken while they refer to it. */
    [SYS_process_vm_readv] = {0},
    [SYS_process_vm_writev] = {0},
    [SYS_vmsplice] = {0},
    [SYS_io_submit] = {0},
    [SYS_io_uring_register] = {0},
    /* IORING_OP_MADVISE is like a call without libc, which memory/events.h describes. */
    [SYS_io_uring_enter] = {0},
    /* It acts only on a process that is dying. */
    [SYS_process_mrelease] = {0},
    /* Nothing is watched until the ioctl. */
    [SYS_userfaultfd] = {0},
};

/* It may do anything to any memory, unless the kernel does not know it either. */
static long intercept_unknown(const struct call *call)
{
    static _Atomic bool is_missing[END_OF_LIKELY];
    const long reason = (long)"it has made a system call that memblade does not know";
    if (is_missing[call->number])
        return call_directly(call);
    errand_run(keep_everything, ARGUMENTS(reason));
    long result = call_directly(call);
    is_missing[call->number] = result == -ENOSYS;
    if (result != -ENOSYS)
        errand_run(keep_give_back, ARGUMENTS(0, ADDRESS_LIMIT, reason));
    errand_run(keep_release_everything, NULL);
    return result;
}

static long give_back_mappings(const struct call *unused)
{
    (void)unused;
    return defragment_mappings();
}

/* Sharing may have taken the mappings that the call needs. */
static bool is_worth_repeating(const struct call *call, long result)
{
    bool is_short = call->number == SYS_brk ? (uintptr_t)result < (uintptr_t)call->arguments[0]
                                            : result == -ENOMEM || result == -EAGAIN;
    return is_short && errands_are_served() && errand_run(give_back_mappings, NULL) > 0;
}

long intercept(const struct call *call)
{
    long number = call->number;
    if (number < 0 || number >= END_OF_LIKELY)
        return call_directly(call);
    if (number == SYS_execve || number == SYS_execveat)
        return exec_with_agent(call);
    if (number == SYS_seccomp || (number == SYS_prctl && (int)call->arguments[0] == PR_SET_SECCOMP))
        return sandbox_install_filter(call);
    if (!status_is_managed())
        return call_directly(call);
    if (number >= END_OF_KNOWN || (number >= FIRST_OF_GAP && number < END_OF_GAP) ||
        (number && fault_point(guest.faults, "unknown-call") == (uint64_t)number))
        return intercept_unknown(call);
    /* The pager would make the call outside the filter. */
    if (calls[number].make && filters_stop(call))
        return call_directly(call);
    long result;
    do
        result = (calls[number].make ? calls[number].make : call_directly)(call);
    while (calls[number].needs_mappings && is_worth_repeating(call, result));
    return result;
}
