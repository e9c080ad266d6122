#include "agent/preload/hooks.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <unistd.h>

#include "agent/os/call.h"
#include "agent/os/libc.h"
#include "agent/pager/errands.h"
#include "agent/preload/fork.h"
#include "agent/preload/intercept.h"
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

static pid_t hook_fork(void)
{
    if (!installed || !status_is_managed())
        return libc.bare_fork();
    struct errand_lock lock;
    long result = fork_begin(&lock, NULL);
    if (result < 0)
        return (pid_t)as_libc(result);
    pid_t child = libc.bare_fork();
    fork_end(&lock, child == 0);
    return child;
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
    __typeof__(pthread_attr_setstack) *real = libc_find("pthread_attr_setstack").address;
    int error = real(attributes, stack, bytes);
    if (error == 0)
        intercept_keep_local((uintptr_t)stack + bytes - CONTROL_BLOCK_ROOM, CONTROL_BLOCK_ROOM);
    return error;
}

struct cloning {
    struct errand_lock lock;
    int (*body)(void *);
    void *argument;
};

static int begin_clone(void *context)
{
    const struct cloning *cloning = context;
    fork_end(&cloning->lock, true);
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
    struct cloning cloning = {.body = body, .argument = argument};
    long result = fork_begin(&cloning.lock, stack);
    if (result < 0)
        return (int)as_libc(result);
    int child = libc.clone(begin_clone, stack, flags, &cloning, parent_id, locals, child_id);
    fork_end(&cloning.lock, false);
    return child;
}

bool hooks_install(void)
{
#define HOOK(name) {#name, (void (*)(void))hook_##name}
    static const struct {
        const char *name;
        void (*replacement)(void);
    } hooks[] = {
        HOOK(mmap),       HOOK(munmap), HOOK(mremap), HOOK(mprotect), HOOK(pkey_mprotect),
        HOOK(madvise),    HOOK(mlock),  HOOK(mlock2), HOOK(munlock),  HOOK(mlockall),
        HOOK(munlockall), HOOK(execve), HOOK(brk),    HOOK(syscall),  HOOK(shmat),
    };
    installed = libc.clone && libc.bare_fork && libc_redirect_fork(hook_fork);
    for (size_t i = 0; installed && i < COUNT_OF(hooks); i++)
        installed = libc_replace(hooks[i].name, hooks[i].replacement);
    return installed;
}
