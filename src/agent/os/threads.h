/* The agent's threads. libc does not know of them: pthread_create allocates, and the agent starts
 * from inside malloc. So they also never keep a finished program alive. */
#pragma once

#include <sched.h>
#include <stdatomic.h>

#include "base/util.h"

/* Exactly pthread_create's flags, which is what QEMU's sandbox lets through. */
#define THREAD_FLAGS                                                                               \
    (CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |            \
     CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID)

enum thread_role {
    THREAD_PAGER,
    THREAD_MOVER,
    THREAD_SCANNER,
    THREAD_COUNT
};

/* The caller has all signals blocked, and the thread keeps them so. Returns its id or -errno. */
long thread_start(enum thread_role role, int (*body)(void *));
bool thread_is_ours(void);
void thread_name(const char *name);
_Noreturn void thread_exit(void);
/* For a thread of the program's, with signals blocked: whether it could start ours anew. */
bool threads_can_start(void);
/* Waits until the kernel counts none of ours, which have been told to end. */
void threads_await_end(void);

void futex_wait(_Atomic uint32_t *word, uint32_t while_equal);
/* Waits once. Returns 0, -ETIMEDOUT, or -EINTR after a signal handler has run. */
long futex_wait_briefly(_Atomic uint32_t *word, uint32_t while_equal, uint64_t patience_ns);
void futex_wake_one(_Atomic uint32_t *word);
void futex_set(_Atomic uint32_t *word, uint32_t value);

/* A thread that does one job at a time for the pager, and raises the pager's bell after each. */
struct worker {
    _Atomic uint32_t busy;
    void (*job)(void);
    long id;
};

extern struct worker mover, scanner;

/* 0 or -errno. */
long workers_start(void);
/* Ends the threads, which must be idle, and starts them again with the same bell. */
void workers_stop(void);
long workers_resume(void);
void worker_give(struct worker *worker, void (*job)(void));
void workers_clear_bell(void);
int workers_bell(void);
