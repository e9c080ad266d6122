#include "agent/os/threads.h"

#include "kernel/calls.h"
#include "scheduler.h"
#include "stand_ins/readable.h"

struct worker mover, scanner;

static bool bell;

struct futex {
    _Atomic uint32_t *word;
    uint32_t while_equal;
};

static bool has_changed(const void *subject)
{
    const struct futex *futex = subject;
    return *futex->word != futex->while_equal;
}

void futex_wait(_Atomic uint32_t *word, uint32_t while_equal)
{
    wait_until(has_changed, &(struct futex){word, while_equal}, NEVER);
}

void futex_set(_Atomic uint32_t *word, uint32_t value)
{
    *word = value;
    preempt();
}

static void work(struct worker *worker)
{
    for (;;) {
        futex_wait(&worker->busy, false);
        preempt();
        worker->job();
        preempt();
        worker->busy = false;
        preempt();
        bell = true;
    }
}

static void run_mover(void)
{
    work(&mover);
}

static void run_scanner(void)
{
    work(&scanner);
}

long workers_start(void)
{
    bell = false;
    mover = (struct worker){.id = task_start("mover", IN_GUEST, run_mover)};
    scanner = (struct worker){.id = task_start("scanner", IN_GUEST, run_scanner)};
    return 0;
}

void worker_give(struct worker *worker, void (*job)(void))
{
    worker->job = job;
    futex_set(&worker->busy, true);
}

void workers_clear_bell(void)
{
    bell = false;
}

int workers_bell(void)
{
    return FD_BELL;
}

bool bell_is_readable(void)
{
    return bell;
}
