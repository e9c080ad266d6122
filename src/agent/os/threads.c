#include "agent/os/threads.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include "agent/os/libc.h"
#include "agent/os/own_memory.h"
#include "agent/os/x86_64.h"
#include "base/clock.h"
#include "base/page.h"
#include "base/syscall.h"

#define STACK_BYTES KIB(256)
#define LOCALS_BYTES MIB(4) /* libc's errno lies below every other library's thread-locals */
#define CONTROL_BYTES KIB(8)
#define THREAD_BYTES (STACK_BYTES + LOCALS_BYTES + CONTROL_BYTES)

struct worker mover, scanner;

static char *memory;
static pid_t ids[THREAD_COUNT]; /* the kernel clears these before a thread has quite gone */
static long started[THREAD_COUNT];
static int bell;

long thread_start(enum thread_role role, int (*body)(void *))
{
    if (!memory)
        memory = own_try_allocate(THREAD_COUNT * THREAD_BYTES);
    if (!memory)
        return -ENOMEM;
    char *stack = memory + role * THREAD_BYTES;
    SYS(mprotect, stack, PAGE_BYTES, PROT_NONE);
    void *block = stack + STACK_BYTES + LOCALS_BYTES;
    machine_start_control_block(block);
    int programs_errno = errno;
    int id =
        libc.clone(body, stack + STACK_BYTES, THREAD_FLAGS, NULL, &ids[role], block, &ids[role]);
    started[role] = id < 0 ? -errno : id;
    errno = programs_errno;
    return started[role];
}

void thread_name(const char *name)
{
    SYS(prctl, PR_SET_NAME, name);
}

void thread_exit(void)
{
    for (;;)
        SYS(exit, 0);
}

static void await_end(long id)
{
    while (id > 0 && SYS(tgkill, SYS(getpid, 0), id, 0) == 0)
        sleep_ns(MICROSECONDS(50));
    /* This takes the lock under which the thread leaves its group. */
    SYS(rt_sigpending, &(uint64_t){0}, sizeof(uint64_t));
}

void threads_await_end(void)
{
    for (size_t role = 0; role < THREAD_COUNT; role++) {
        await_end(started[role]);
        started[role] = 0;
    }
}

static int do_nothing(void *unused)
{
    (void)unused;
    return 0;
}

bool threads_can_start(void)
{
    static _Alignas(16) char stack[512];
    pid_t id = 0;
    int programs_errno = errno;
    int result = libc.clone(do_nothing, stack + sizeof(stack), THREAD_FLAGS, NULL, &id,
                            __builtin_thread_pointer(), &id);
    errno = programs_errno;
    await_end(result);
    return result > 0;
}

bool thread_is_ours(void)
{
    return memory &&
           (uintptr_t)__builtin_thread_pointer() - (uintptr_t)memory < THREAD_COUNT * THREAD_BYTES;
}

void futex_wait(_Atomic uint32_t *word, uint32_t while_equal)
{
    while (atomic_load(word) == while_equal)
        SYS(futex, word, FUTEX_WAIT_PRIVATE, while_equal, NULL);
}

long futex_wait_briefly(_Atomic uint32_t *word, uint32_t while_equal, uint64_t patience_ns)
{
    struct timespec patience = to_timespec(patience_ns);
    long result = SYS(futex, word, FUTEX_WAIT_PRIVATE, while_equal, &patience);
    return result == -EAGAIN ? 0 : result;
}

void futex_wake_one(_Atomic uint32_t *word)
{
    SYS(futex, word, FUTEX_WAKE_PRIVATE, 1);
}

void futex_set(_Atomic uint32_t *word, uint32_t value)
{
    atomic_store(word, value);
    SYS(futex, word, FUTEX_WAKE_PRIVATE, INT_MAX);
}

static _Noreturn void work(struct worker *worker, const char *name)
{
    thread_name(name);
    for (;;) {
        futex_wait(&worker->busy, false);
        worker->job();
        atomic_store(&worker->busy, false);
        SYS(write, bell, &(uint64_t){1}, sizeof(uint64_t));
    }
}

static int mover_main(void *unused)
{
    (void)unused;
    work(&mover, "memblade-mover");
}

static int scanner_main(void *unused)
{
    (void)unused;
    work(&scanner, "memblade-scan");
}

long workers_resume(void)
{
    mover = scanner = (struct worker){0};
    mover.id = thread_start(THREAD_MOVER, mover_main);
    scanner.id = mover.id < 0 ? mover.id : thread_start(THREAD_SCANNER, scanner_main);
    return scanner.id < 0 ? scanner.id : 0;
}

long workers_start(void)
{
    mover = scanner = (struct worker){0};
    bell = (int)SYS(eventfd2, 0, EFD_NONBLOCK | EFD_CLOEXEC);
    return bell < 0 ? bell : workers_resume();
}

void workers_stop(void)
{
    if (mover.id > 0)
        worker_give(&mover, thread_exit);
    if (scanner.id > 0)
        worker_give(&scanner, thread_exit);
}

void worker_give(struct worker *worker, void (*job)(void))
{
    worker->job = job;
    futex_set(&worker->busy, true);
}

void workers_clear_bell(void)
{
    uint64_t count;
    SYS(read, bell, &count, sizeof(count));
}

int workers_bell(void)
{
    return bell;
}
