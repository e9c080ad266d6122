#include "calls.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common.h"

#define MAX_ERRNO 4095

const char *const via_names[VIA_COUNT] = {"libc", "syscall", "inline"};

enum via parse_via(const char *name)
{
    for (enum via via = 0; via < VIA_COUNT; via++)
        if (strcmp(name, via_names[via]) == 0)
            return via;
    die("not a way to make a call: %s", name);
}

static long raw(enum via via, long number, void *a, size_t b, long c, long d, long e)
{
    if (via == VIA_SYSCALL)
        return syscall(number, a, b, c, d, e, 0L);
    long result;
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = 0;
    __asm__ volatile("syscall"
                     : "=a"(result)
                     : "a"(number), "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    if (result >= 0 || result < -MAX_ERRNO)
        return result;
    errno = (int)-result;
    return -1;
}

void *call_mmap(enum via via, void *start, size_t bytes, int protection, int flags)
{
    flags |= MAP_PRIVATE | MAP_ANONYMOUS;
    if (via == VIA_LIBC)
        return mmap(start, bytes, protection, flags, -1, 0);
    return (void *)raw(via, SYS_mmap, start, bytes, protection, flags, -1);
}

int call_munmap(enum via via, void *start, size_t bytes)
{
    if (via == VIA_LIBC)
        return munmap(start, bytes);
    return (int)raw(via, SYS_munmap, start, bytes, 0, 0, 0);
}

void *call_mremap(enum via via, void *start, size_t bytes, size_t new_bytes, int flags, void *to)
{
    if (via == VIA_LIBC)
        return mremap(start, bytes, new_bytes, flags, to);
    return (void *)raw(via, SYS_mremap, start, bytes, (long)new_bytes, flags, (long)to);
}

int call_mprotect(enum via via, void *start, size_t bytes, int protection)
{
    if (via == VIA_LIBC)
        return mprotect(start, bytes, protection);
    return (int)raw(via, SYS_mprotect, start, bytes, protection, 0, 0);
}

int call_madvise(enum via via, void *start, size_t bytes, int advice)
{
    if (via == VIA_LIBC)
        return madvise(start, bytes, advice);
    return (int)raw(via, SYS_madvise, start, bytes, advice, 0, 0);
}

int call_mlock(enum via via, void *start, size_t bytes)
{
    if (via == VIA_LIBC)
        return mlock(start, bytes);
    return (int)raw(via, SYS_mlock, start, bytes, 0, 0, 0);
}

int call_munlock(enum via via, void *start, size_t bytes)
{
    if (via == VIA_LIBC)
        return munlock(start, bytes);
    return (int)raw(via, SYS_munlock, start, bytes, 0, 0, 0);
}

int call_brk(enum via via, void *end)
{
    if (via == VIA_LIBC)
        return brk(end);
    return raw(via, SYS_brk, end, 0, 0, 0, 0) == (long)end ? 0 : -1;
}

int call_fork(enum via via)
{
    return via == VIA_LIBC ? fork() : (int)syscall(SYS_fork);
}

long call_inline(long number, long first, long second)
{
    return raw(VIA_INLINE, number, (void *)first, second, 0, 0, 0);
}

long call_inline3(long number, long first, long second, long third)
{
    return raw(VIA_INLINE, number, (void *)first, second, third, 0, 0);
}
