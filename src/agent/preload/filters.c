#include "agent/preload/filters.h"

#include <fcntl.h>
#include <linux/audit.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "agent/core/bpf.h"
#include "agent/os/threads.h"
#include "base/userfaultfd.h"

#define MAX_FILTERS 64
#define MAX_STEPS 32768 /* the kernel's limit for all of a thread's filters */
#define ANY_FD 9
#define ANYWHERE (1L << 40)

#define USE(name, ...)                                                                             \
    {                                                                                              \
        SYS_##name,                                                                                \
        {                                                                                          \
            __VA_ARGS__                                                                            \
        }                                                                                          \
    }

/* With arguments like ours, where filters are known to look at them. */
static const struct call needed[] = {
    USE(clone, THREAD_FLAGS),
    USE(close, ANY_FD),
    USE(close_range, 0),
    USE(connect, ANY_FD),
    USE(dup3, ANY_FD),
    USE(epoll_create1, O_CLOEXEC),
    USE(epoll_ctl, ANY_FD),
    USE(epoll_wait, ANY_FD),
    USE(eventfd2, 0),
    USE(exit, 0),
    USE(fcntl, ANY_FD, F_ADD_SEALS),
    USE(fcntl, ANY_FD, F_DUPFD_CLOEXEC),
    USE(fstat, ANY_FD),
    USE(ftruncate, ANY_FD),
    USE(futex, ANYWHERE, FUTEX_WAIT_PRIVATE),
    USE(getpid, 0),
    USE(getsockopt, ANY_FD, SOL_SOCKET, SO_PEERCRED),
    USE(gettid, 0),
    USE(ioctl, ANY_FD, UFFDIO_API),
    USE(ioctl, ANY_FD, UFFDIO_COPY),
    USE(ioctl, ANY_FD, UFFDIO_MOVE),
    USE(madvise, ANYWHERE, 0, MADV_DONTFORK),
    USE(madvise, ANYWHERE, 0, MADV_DONTNEED_LOCKED),
    USE(madvise, ANYWHERE, 0, MADV_POPULATE_WRITE),
    USE(memfd_create, ANYWHERE),
    USE(mincore, ANYWHERE),
    USE(mmap, ANYWHERE, 0, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_NORESERVE, ANY_FD),
    USE(mprotect, ANYWHERE),
    USE(mremap, ANYWHERE, 0, 0, MREMAP_MAYMOVE | MREMAP_FIXED),
    USE(msync, ANYWHERE),
    USE(munmap, ANYWHERE),
    USE(pread64, ANY_FD),
    USE(pselect6, ANY_FD),
    USE(read, ANY_FD),
    USE(recvfrom, ANY_FD),
    USE(recvmsg, ANY_FD),
    USE(rt_sigprocmask, SIG_SETMASK),
    USE(sendmsg, ANY_FD),
    USE(sendto, ANY_FD),
    USE(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC),
    USE(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC),
    USE(tgkill, 0),
    USE(timerfd_create, 0),
    USE(timerfd_settime, ANY_FD),
    USE(userfaultfd, O_CLOEXEC | O_NONBLOCK),
    USE(write, ANY_FD),
};

/* We bear an error from these. */
static const struct call tried[] = {
    USE(access, ANYWHERE),
    USE(clock_gettime, 0),
    USE(clock_nanosleep, 0),
    USE(epoll_pwait2, ANY_FD),
    USE(fstatfs, ANY_FD),
    USE(get_mempolicy, ANYWHERE),
    USE(getdents64, ANY_FD),
    USE(getgid, 0),
    USE(getgroups, 0),
    USE(getrandom, ANYWHERE),
    USE(getresgid, ANYWHERE),
    USE(getresuid, ANYWHERE),
    USE(getrusage, 0),
    USE(getuid, 0),
    USE(getxattr, ANYWHERE),
    USE(mbind, ANYWHERE),
    USE(mlock2, ANYWHERE),
    USE(munlock, ANYWHERE),
    USE(open, ANYWHERE, O_RDONLY | O_CLOEXEC),
    USE(pidfd_getfd, ANY_FD),
    USE(pidfd_open, 0),
    USE(pipe2, ANYWHERE),
    USE(ppoll, ANYWHERE),
    USE(prctl, PR_SET_NAME),
    USE(prlimit64, 0),
    USE(process_vm_readv, 0),
    USE(pwritev2, ANY_FD),
    USE(readlink, ANYWHERE),
    USE(rt_sigaction, SIGTERM),
    USE(rt_sigpending, ANYWHERE),
    USE(sched_yield, 0),
    USE(shutdown, ANY_FD),
    USE(stat, ANYWHERE),
    USE(statfs, ANYWHERE),
    USE(vmsplice, ANY_FD),
    USE(wait4, 0),
};

static struct {
    struct remembered {
        _Atomic size_t length; /* 0 until the steps are there, and once it is forgotten */
        size_t first_step;
        const void *thread; /* NULL: all */
        bool is_strict;
    } filters[MAX_FILTERS];
    struct sock_filter steps[MAX_STEPS];
    _Atomic size_t filter_count, step_count;
    _Atomic long strict_count;
} state;

static uint32_t action_on(const struct sock_filter *steps, size_t length, const struct call *call)
{
    struct seccomp_data data = {.nr = (int)call->number,
                                .arch = AUDIT_ARCH_X86_64,
                                .instruction_pointer = (uintptr_t)call_directly};
    memcpy(data.args, call->arguments, sizeof(data.args));
    return bpf_run(steps, length, &data) & SECCOMP_RET_ACTION_FULL;
}

static bool lets_through(uint32_t action)
{
    return action == SECCOMP_RET_ALLOW || action == SECCOMP_RET_LOG;
}

bool filter_is_strict(const struct sock_fprog *filter)
{
    for (size_t i = 0; i < COUNT_OF(needed); i++)
        if (!lets_through(action_on(filter->filter, filter->len, &needed[i])))
            return true;
    for (size_t i = 0; i < COUNT_OF(tried); i++) {
        uint32_t action = action_on(filter->filter, filter->len, &tried[i]);
        if (!lets_through(action) && action != SECCOMP_RET_ERRNO)
            return true;
    }
    return false;
}

size_t filters_remember(const struct sock_fprog *filter, bool is_for_all_threads)
{
    bool is_strict = filter_is_strict(filter);
    state.strict_count += is_strict;
    size_t index = state.filter_count++;
    size_t first_step = atomic_fetch_add(&state.step_count, filter->len);
    if (index >= MAX_FILTERS || first_step + filter->len > MAX_STEPS)
        return MAX_FILTERS;
    struct remembered *entry = &state.filters[index];
    memcpy(&state.steps[first_step], filter->filter, filter->len * sizeof(*filter->filter));
    entry->first_step = first_step;
    entry->thread = is_for_all_threads ? NULL : __builtin_thread_pointer();
    entry->is_strict = is_strict;
    entry->length = filter->len;
    return index;
}

void filters_forget(size_t remembered)
{
    if (remembered == MAX_FILTERS)
        return;
    state.filters[remembered].length = 0;
    state.strict_count -= state.filters[remembered].is_strict;
}

bool filters_are_strict(void)
{
    return state.strict_count > 0;
}

bool filters_stop(const struct call *call)
{
    for (size_t i = 0; i < min_u64(state.filter_count, MAX_FILTERS); i++) {
        const struct remembered *entry = &state.filters[i];
        size_t length = entry->length;
        if (length && (!entry->thread || entry->thread == __builtin_thread_pointer()) &&
            !lets_through(action_on(&state.steps[entry->first_step], length, call)))
            return true;
    }
    return false;
}
