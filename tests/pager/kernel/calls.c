/* Where the system calls of the agent and the program enter the fake kernel. */
#include "kernel/calls.h"

#include <errno.h>
#include <sys/uio.h>

#include "kernel/access.h"
#include "kernel/messages.h"
#include "kernel/space.h"
#include "redirect.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static struct physical *in_pipe;
static uintptr_t busiest_page = PROGRAM_START;

uintptr_t kernel_busiest_page(void)
{
    return busiest_page;
}

static void note_page(uintptr_t address)
{
    if (address >= PROGRAM_START && address < PROGRAM_END)
        busiest_page = address;
}

static void note_pages_of_call(long number, long first, long third, long fifth)
{
    note_page(number == SYS_mremap ? fifth : first);
    if (number != SYS_ioctl || first != FD_USERFAULTFD)
        return;
    const __u64 *words = (const __u64 *)third; /* a target, and then perhaps a source */
    note_page(words[0]);
    note_page(words[1]);
}

static long read_messages(struct uffd_msg *into, size_t bytes)
{
    size_t count = messages_read(into, bytes / sizeof(*into));
    return count ? (long)(count * sizeof(*into)) : -EAGAIN;
}

/* It faults as any thread does. */
static long read_own_memory(const struct iovec *target, const struct iovec *source)
{
    uintptr_t start = (uintptr_t)source->iov_base;
    size_t done = 0;
    for (; done < source->iov_len && access_page(start + done, false) == ACCESS_GRANTED;
         done += PAGE_BYTES)
        content_write((char *)target->iov_base + done, entry_read(start + done));
    return done ? (long)done : -EFAULT;
}

static long open_pipe(int ends[2])
{
    ends[0] = ends[1] = FD_PIPE;
    return 0;
}

static long splice_into_pipe(const struct iovec *source)
{
    in_pipe = entry_at((uintptr_t)source->iov_base)->page;
    in_pipe->references++;
    return (long)source->iov_len;
}

static long close_descriptor(long fd)
{
    if (fd == FD_PIPE && in_pipe) {
        in_pipe->references--;
        page_put(in_pipe);
        in_pipe = NULL;
    }
    return 0;
}

long fake_syscall(long number, long a, long b, long c, long d, long e, long f)
{
    note_pages_of_call(number, a, c, e);
    if (number == SYS_mremap && (uintptr_t)a >= SPARE_START && one_in(2))
        hold_up(); /* between a splice's last look and its call */
    preempt();
    switch (number) {
    case SYS_ioctl:
        return a == FD_USERFAULTFD ? kernel_userfaultfd_ioctl(b, (void *)c) : -ENOTTY;
    case SYS_read:
        return a == FD_USERFAULTFD ? read_messages((void *)b, c) : -EBADF;
    case SYS_mmap:
        trace("mmap of %ld at %#lx, from frame %ld", b / PAGE_BYTES, a, f / PAGE_BYTES);
        return kernel_mmap(a, b, c, d, e, f);
    case SYS_munmap:
        trace("munmap of %ld at %#lx", b / PAGE_BYTES, a);
        return kernel_munmap(a, b);
    case SYS_mremap:
        trace("mremap of %ld at %#lx to %ld at %#lx", b / PAGE_BYTES, a, c / PAGE_BYTES, e);
        return kernel_mremap(a, b, c, d, e);
    case SYS_mprotect:
        trace("mprotect of %ld at %#lx to %ld", b / PAGE_BYTES, a, c);
        return kernel_mprotect(a, b, c);
    case SYS_madvise:
        trace("madvise %ld of %ld at %#lx", c, b / PAGE_BYTES, space_contains(a, 1) ? a : 0);
        return kernel_madvise(a, b, c);
    case SYS_mincore:
        return kernel_mincore(a, b, (void *)c);
    case SYS_mbind:
        return kernel_migrate(a, b);
    case SYS_process_vm_readv:
        return read_own_memory((void *)b, (void *)d);
    case SYS_pipe2:
        return open_pipe((void *)a);
    case SYS_vmsplice:
        return splice_into_pipe((void *)b);
    case SYS_close:
        return close_descriptor(a);
    case SYS_gettid:
        return task_id();
    case SYS_getrusage: /* nothing is swapped */
    case SYS_munlock:   /* or locked */
    case SYS_sched_yield:
        return 0;
    default:
        fail("the fake lacks system call %ld", number);
    }
}

int fake_clock_gettime(clockid_t clock, struct timespec *time)
{
    *time = to_timespec(clock == CLOCK_MONOTONIC ? time_now() : time_used_by_task());
    return 0;
}
