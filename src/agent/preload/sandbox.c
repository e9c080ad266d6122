#include "agent/preload/sandbox.h"

#include <errno.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/single_threaded.h>

#include "agent/os/ids.h"
#include "agent/os/proc.h"
#include "agent/os/threads.h"
#include "agent/pager/errands.h"
#include "agent/pager/startup.h"
#include "agent/pager/stopping.h"
#include "agent/preload/filters.h"
#include "agent/preload/status.h"
#include "base/page.h"

/* In these a pager could not find or recognise its host, or could start no threads. */
#define PAGER_COMES_FIRST (CLONE_NEWNET | CLONE_NEWUSER | CLONE_NEWPID)
#define NEED_ONE_THREAD (CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM)
#define TRIES_WHILE_THREADS_END 1000000
#define CLONE_NEW_TIME 0x80
#define OTHER_UNSHARE_FLAGS                                                                        \
    (CLONE_FS | CLONE_FILES | CLONE_SYSVSEM | CLONE_NEWNS | CLONE_NEWUTS | CLONE_NEWIPC |          \
     CLONE_NEWNET | CLONE_NEWPID | CLONE_NEWCGROUP | CLONE_NEW_TIME)

static long process;

void sandbox_note_new_process(void)
{
    process = ids_process();
}

/* A child that only borrows our memory, as after vfork, must neither start nor stop a pager. */
static bool is_our_process(void)
{
    return filters_are_strict() || process == ids_process();
}

static bool has_our_threads(void)
{
    return errands_are_served() && is_our_process();
}

void sandbox_prepare_namespaces(unsigned long flags)
{
    if ((flags & PAGER_COMES_FIRST) && is_our_process())
        status_start_pager(true);
}

static long call_alone(const struct call *call)
{
    if (!filters_are_strict())
        return stopping_call_alone(call);
    stopping_ask_to_retire("its seccomp filter keeps its pager from following it into a namespace");
    /* The filter may allow no way to wait for our threads to end. */
    long result = -EINVAL;
    for (int tries = 0; tries < TRIES_WHILE_THREADS_END && (result == -EINVAL || result == -EUSERS);
         tries++)
        result = call_directly(call);
    return result;
}

long sandbox_unshare(const struct call *call)
{
    long flags = call->arguments[0];
    sandbox_prepare_namespaces((unsigned long)flags);
    long result = call_directly(call);
    if (result != -EINVAL || !has_our_threads() || !(flags & NEED_ONE_THREAD) ||
        (flags & ~(long)(NEED_ONE_THREAD | OTHER_UNSHARE_FLAGS)))
        return result;
    if (filters_are_strict())
        return call_alone(call);
    /* The rest comes once our threads are back: none can start after CLONE_NEWPID. */
    result = call_alone(CALL(unshare, flags & NEED_ONE_THREAD));
    return result < 0 ? result : call_directly(CALL(unshare, flags & OTHER_UNSHARE_FLAGS));
}

long sandbox_setns(const struct call *call)
{
    long fd = call->arguments[0], kinds = (int)call->arguments[1];
    const long lonely = CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEW_TIME;
    sandbox_prepare_namespaces(kinds ? (unsigned long)kinds : PAGER_COMES_FIRST);
    long result = call_directly(call);
    if ((result != -EINVAL && result != -EUSERS) || !has_our_threads() ||
        (kinds && !(kinds & lonely)))
        return result;
    if (!(kinds & CLONE_NEWPID) || filters_are_strict())
        return call_alone(call);
    result = call_alone(CALL(setns, fd, kinds & ~(long)CLONE_NEWPID));
    return result < 0 ? result : call_directly(CALL(setns, fd, CLONE_NEWPID));
}

long sandbox_enter_landlock(const struct call *call)
{
    if (is_our_process())
        status_start_pager(true);
    return call_directly(call);
}

static long count_threads(const struct call *unused)
{
    (void)unused;
    return (long)proc_thread_count() - (errands_are_served() ? THREAD_COUNT : 0);
}

static bool program_has_one_thread(void)
{
    long count = errand_run(count_threads, NULL);
    return count == 1 || (count < 1 && __libc_single_threaded);
}

static void retire(const char *reason)
{
    if (!pager_is_wanted())
        status_give_up(reason);
    status_start_pager(true); /* it may be half-way */
    if (errands_are_served() && filters_are_strict())
        stopping_ask_to_retire(reason);
    else if (errands_are_served())
        stopping_retire(reason);
}

/* Our threads stay outside a strict filter, or end. Returns the flags to install it with. */
static unsigned long make_way(unsigned long flags, bool has_one_thread)
{
    if ((flags & SECCOMP_FILTER_FLAG_TSYNC) && !has_one_thread)
        retire("a seccomp filter for all its threads forbids the pager's calls");
    else
        status_start_pager(true);
    const unsigned long all_threads = SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
    return errands_are_served() ? flags & ~all_threads : flags;
}

long sandbox_install_filter(const struct call *asked)
{
    /* SECCOMP_MODE_STRICT allows no call that we intercept. */
    static struct sock_filter forbid_all = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_THREAD);
    static const struct sock_fprog strict_mode = {1, &forbid_all};
    struct call call = *asked;
    bool is_prctl = call.number == SYS_prctl;
    long mode = is_prctl ? call.arguments[1] - SECCOMP_MODE_STRICT : (int)call.arguments[0];
    const struct sock_fprog *filter =
        mode == SECCOMP_SET_MODE_STRICT ? &strict_mode : (const void *)call.arguments[2];
    unsigned long flags = is_prctl ? 0 : (unsigned)call.arguments[1];
    /* Libraries probe the kernel with bad arguments. */
    if ((mode != SECCOMP_SET_MODE_STRICT && mode != SECCOMP_SET_MODE_FILTER) ||
        (mode == SECCOMP_SET_MODE_STRICT && flags) || (uintptr_t)filter < PAGE_BYTES ||
        (uintptr_t)filter->filter < PAGE_BYTES || filter->len > BPF_MAXINSNS)
        return call_directly(&call);

    bool is_managed = status_is_managed() && is_our_process();
    bool has_one_thread = is_managed ? program_has_one_thread() : __libc_single_threaded;
    /* TSYNC would also give our threads the filters that came before. */
    if (is_managed && (filters_are_strict() || filter_is_strict(filter))) {
        long new_flags = (long)make_way(flags, has_one_thread);
        call.arguments[1] = is_prctl ? call.arguments[1] : new_flags;
    }
    size_t remembered =
        filters_remember(filter, has_one_thread || (flags & SECCOMP_FILTER_FLAG_TSYNC));
    long result = call_directly(&call);
    if (result < 0 || (result > 0 && !(flags & SECCOMP_FILTER_FLAG_NEW_LISTENER)))
        filters_forget(remembered);
    return result;
}
