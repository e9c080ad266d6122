#include "agent/preload/hooks.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/single_threaded.h>
#include <unistd.h>

#include "agent/os/call.h"
#include "agent/os/libc.h"
#include "agent/preload/fork.h"
#include "agent/preload/intercept.h"
#include "agent/preload/mapping.h"
#include "agent/preload/pagemap.h"
#include "agent/preload/status.h"
#include "base/syscall.h"

#define CONTROL_BLOCK_ROOM KIB(8)

extern void *__curbrk; /* NOLINT: libc's own name for the end of the heap */

static bool installed;

static long as_libc(long result)
{
    if (!sys_failed(result))
        return result;
    errno = (int)-result;
    return -1;
}

#define FORWARD(name, ...) as_libc(intercept(CALL(name, __VA_ARGS__)))

static long hook_mmap(long address, long length, int protection, int flags, int fd, long offset)
{
    return FORWARD(mmap, address, length, protection, flags, fd, offset);
}

static long hook_munmap(long address, long length)
{
    return FORWARD(munmap, address, length);
}

static long hook_mremap(long address, long old_length, long new_length, int flags, long target)
{
    return FORWARD(mremap, address, old_length, new_length, flags,
                   flags & (MREMAP_FIXED | MREMAP_DONTUNMAP) ? target : 0);
}

static long hook_shmat(int segment, long address, int flags)
{
    return FORWARD(shmat, segment, address, flags);
}

static long hook_mprotect(long address, long length, int protection)
{
    return FORWARD(mprotect, address, length, protection);
}

static long hook_pkey_mprotect(long address, long length, int protection, int key)
{
    return key == -1 ? hook_mprotect(address, length, protection)
                     : FORWARD(pkey_mprotect, address, length, protection, key);
}

static long hook_madvise(long address, long length, int advice)
{
    return FORWARD(madvise, address, length, advice);
}

static long hook_mlock(long address, long length)
{
    return FORWARD(mlock, address, length);
}

static long hook_mlock2(long address, long length, int flags)
{
    return FORWARD(mlock2, address, length, flags);
}

static long hook_munlock(long address, long length)
{
    return FORWARD(munlock, address, length);
}

static long hook_mlockall(int flags)
{
    return FORWARD(mlockall, flags);
}

static long hook_munlockall(void)
{
    return FORWARD(munlockall, 0);
}

static long hook_execve(long path, long arguments, long environment)
{
    return FORWARD(execve, path, arguments, environment);
}

static long hook_execveat(int folder, long path, long arguments, long environment, int flags)
{
    return FORWARD(execveat, folder, path, arguments, environment, flags);
}

static long hook_fexecve(int fd, long arguments, long environment)
{
    if (fd < 0 || !arguments || !environment)
        return as_libc(-EINVAL);
    return hook_execveat(fd, (long)"", arguments, environment, AT_EMPTY_PATH);
}

static long hook_process_madvise(int process, long ranges, long count, int advice, unsigned flags)
{
    return FORWARD(process_madvise, process, ranges, count, advice, flags);
}

static long hook_mseal(long address, long length, long flags)
{
    return as_libc(intercept(&(struct call){CALL_MSEAL, {address, length, flags}}));
}

static long hook_ioctl(int fd, long request, long argument)
{
    return FORWARD(ioctl, fd, request, argument);
}

static long hook_prctl(int option, long a, long b, long c, long d)
{
    return FORWARD(prctl, option, a, b, c, d);
}

static long hook_unshare(int flags)
{
    return FORWARD(unshare, flags);
}

static long hook_setns(int fd, int kinds)
{
    return FORWARD(setns, fd, kinds);
}

/* As libc makes a call that may block. */
static long call_cancellably(const struct call *call)
{
    if (__libc_single_threaded)
        return call_directly(call);
    int type;
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &type); /* NOLINT(cert-pos47-c) */
    long result = call_directly(call);
    pthread_setcanceltype(type, NULL);
    return result;
}

static long open_with(call_handler *make, int folder, long path, int flags, mode_t mode)
{
    bool creates = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE;
    return as_libc(pagemap_watch_open(CALL(openat, folder, path, flags, creates ? mode : 0), make));
}

static long hook_openat(int folder, long path, int flags, mode_t mode)
{
    return open_with(call_cancellably, folder, path, flags, mode);
}

static long hook_open(long path, int flags, mode_t mode)
{
    return open_with(call_cancellably, AT_FDCWD, path, flags, mode);
}

static long hook_open_nocancel(long path, int flags, mode_t mode)
{
    return open_with(call_directly, AT_FDCWD, path, flags, mode);
}

static long hook_brk(long end)
{
    long reached = intercept(CALL(brk, end));
    __curbrk = (void *)reached;
    return as_libc((unsigned long)reached < (unsigned long)end ? -ENOMEM : 0);
}

static long hook_syscall(long number, long a, long b, long c, long d, long e, long f)
{
    return as_libc(intercept(&(struct call){number, {a, b, c, d, e, f}}));
}

static long fork_as_libc(const struct call *unused)
{
    (void)unused;
    pid_t child = libc.bare_fork();
    return child < 0 ? -errno : child;
}

static pid_t hook_fork(void)
{
    if (!installed || !status_is_managed())
        return libc.bare_fork();
    return (pid_t)as_libc(fork_with(fork_as_libc, NULL, 0));
}

EXPORTED pid_t _Fork(void) /* NOLINT: libc's name */
{
    return hook_fork();
}

/* The thread's control block goes at the top. When the thread exits, the kernel clears a word
 * there for pthread_join, and by then it no longer waits for a missing page. */
EXPORTED int pthread_attr_setstack(pthread_attr_t *attributes, void *stack,
                                   size_t bytes) /* NOLINT */
{
    __typeof__(pthread_attr_setstack) *real = dlsym(RTLD_NEXT, "pthread_attr_setstack");
    int error = real(attributes, stack, bytes);
    if (error == 0)
        mapping_keep_local((uintptr_t)stack + bytes - CONTROL_BLOCK_ROOM, CONTROL_BLOCK_ROOM);
    return error;
}

struct cloning {
    struct forking forking;
    int (*body)(void *);
    void *argument;
};

static int begin_clone(void *context)
{
    struct cloning *cloning = context;
    fork_end_in_child(&cloning->forking);
    return cloning->body(cloning->argument);
}

EXPORTED int clone(int (*body)(void *), void *stack, int flags, void *argument, ...) /* NOLINT */
{
    va_list rest;
    va_start(rest, argument);
    void *parent_id = va_arg(rest, void *);
    void *locals = va_arg(rest, void *);
    void *child_id = va_arg(rest, void *);
    va_end(rest);
    if (!installed || !status_is_managed() || (flags & CLONE_VM) || !body)
        return libc.clone(body, stack, flags, argument, parent_id, locals, child_id);
    struct cloning cloning = {{.flags = (unsigned)flags, .child_stack = stack}, body, argument};
    for (;;) {
        long result = fork_begin(&cloning.forking);
        if (result < 0)
            return (int)as_libc(result);
        int child = libc.clone(begin_clone, stack, flags, &cloning, parent_id, locals, child_id);
        result = child < 0 ? -errno : child;
        if (fork_end_in_parent(&cloning.forking, result))
            return (int)as_libc(result);
    }
}

bool hooks_install(void)
{
#define HOOK(name) {#name, (void (*)(void))hook_##name}
    static const struct replacement needed[] = {
        HOOK(mmap),       HOOK(munmap), HOOK(mremap),   HOOK(mprotect), HOOK(pkey_mprotect),
        HOOK(madvise),    HOOK(mlock),  HOOK(mlock2),   HOOK(munlock),  HOOK(mlockall),
        HOOK(munlockall), HOOK(execve), HOOK(execveat), HOOK(fexecve),  HOOK(brk),
        HOOK(syscall),    HOOK(shmat),  HOOK(ioctl),    HOOK(prctl),    HOOK(unshare),
        HOOK(setns),      HOOK(open),   HOOK(openat),
    };
    static const struct replacement in_some_versions[] = {
        HOOK(process_madvise),
        HOOK(mseal),
        {"__open_nocancel", (void (*)(void))hook_open_nocancel},
    };
    installed = libc.clone && libc.bare_fork && libc_redirect_fork(hook_fork) &&
                libc_replace(needed, COUNT_OF(needed));
    for (size_t i = 0; installed && i < COUNT_OF(in_some_versions); i++)
        if (libc_find(in_some_versions[i].name).address)
            installed = libc_replace(&in_some_versions[i], 1);
    return installed;
}
