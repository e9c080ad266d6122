/* The agent's threads. libc does not know of them: pthread_create allocates, and the agent starts
 * from inside malloc. So they also never keep a finished program alive. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum thread_role {
    THREAD_PAGER,
    THREAD_MOVER,
    THREAD_SCANNER,
    THREAD_COUNT
};

/* The caller has all signals blocked, and the thread keeps them so. Returns its id or -errno. */
long thread_start(enum thread_role role, int (*body)(void *));
bool thread_is_ours(void);

void futex_wait(_Atomic uint32_t *word, uint32_t while_equal);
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
void worker_give(struct worker *worker, void (*job)(void));
/* Sleeps until a worker rings, `fd` is readable or the time is up. Whether `fd` is readable. */
bool workers_wait(int fd, int milliseconds);
void workers_clear_bell(void);
int workers_bell(void);
