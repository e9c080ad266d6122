#include "agent/os/threads.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include "agent/os/libc.h"
#include "agent/os/own_memory.h"
#include "agent/os/x86_64.h"
#include "base/page.h"
#include "base/syscall.h"

#define STACK_BYTES KIB(256)
#define LOCALS_BYTES MIB(4) /* libc's errno lies below every other library's thread-locals */
#define CONTROL_BYTES KIB(8)
#define THREAD_BYTES (STACK_BYTES + LOCALS_BYTES + CONTROL_BYTES)

/* Exactly pthread_create's flags, which is what QEMU's sandbox lets through. */
#define THREAD_FLAGS                                                                               \
    (CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |            \
     CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID)

struct worker mover, scanner;

static char *memory;
static pid_t ids[THREAD_COUNT];
static int bell;

long thread_start(enum thread_role role, int (*body)(void *))
{
    if (!memory)
        memory = own_allocate(THREAD_COUNT * THREAD_BYTES);
    char *stack = memory + role * THREAD_BYTES;
    SYS(mprotect, stack, PAGE_BYTES, PROT_NONE);
    void *block = stack + STACK_BYTES + LOCALS_BYTES;
    machine_start_control_block(block);
    int id =
        libc.clone(body, stack + STACK_BYTES, THREAD_FLAGS, NULL, &ids[role], block, &ids[role]);
    return id < 0 ? -errno : id;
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

void futex_set(_Atomic uint32_t *word, uint32_t value)
{
    atomic_store(word, value);
    SYS(futex, word, FUTEX_WAKE_PRIVATE, INT_MAX);
}

static _Noreturn void work(struct worker *worker, const char *name)
{
    SYS(prctl, PR_SET_NAME, name);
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

long workers_start(void)
{
    mover = scanner = (struct worker){0};
    bell = (int)SYS(eventfd2, 0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (bell < 0)
        return bell;
    mover.id = thread_start(THREAD_MOVER, mover_main);
    if (mover.id < 0)
        return mover.id;
    scanner.id = thread_start(THREAD_SCANNER, scanner_main);
    return scanner.id < 0 ? scanner.id : 0;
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

bool workers_wait(int fd, int milliseconds)
{
    struct pollfd sources[] = {{fd, POLLIN, 0}, {bell, POLLIN, 0}};
    SYS(poll, sources, COUNT_OF(sources), milliseconds);
    if (sources[1].revents)
        workers_clear_bell();
    return sources[0].revents;
}
