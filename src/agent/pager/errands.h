/* How the program's threads have the pager do things for them.
 *
 * Once there is a pager, an errand takes no lock and makes no system call on the caller's thread.
 * So it works under any seccomp filter, and signals arrive while it waits: a handler may run an
 * errand of its own, or never return. The pager never touches the caller's memory, so a caller may
 * fault at any point, also on its own stack. */
#pragma once

#include <limits.h>

#include "agent/os/call.h"
#include "base/util.h"

/* A task's answer when it is not finished. It is called again, after the pager's other work. */
#define ERRAND_AGAIN LONG_MIN
/* The task has not been run, because this process is managed no more. */
#define ERRAND_UNSERVED (LONG_MIN + 1)

#define ARGUMENTS(...) (&(struct call){0, {__VA_ARGS__}})

/* Runs `task` on the pager. If there is none yet, it runs right here, under the lock. */
long errand_run(call_handler *task, const struct call *call);

struct errand_lock {
    uint64_t signal_mask;
};

/* Guards the tables until the pager has them. Also blocks signals, since a handler may map memory.
 */
void errands_lock(struct errand_lock *lock);
void errands_unlock(const struct errand_lock *lock);

/* For any thread: whether a pager has started in this process, or in the one it was forked from. */
bool errands_are_served(void);
bool errands_have_ended(void);
/* For the last thread to touch the tables. Waiting errands get ERRAND_UNSERVED. */
void errands_end(void);
/* For a forked child's one thread: drops the errands of the threads that it has left behind. */
void errands_forget_other_threads(void);

/* For a pager that is starting. Returns a descriptor that is readable when there is an errand, or
 * -errno. `device` is an open /dev/userfaultfd to fall back on, or -1. */
long errands_open(int device);
void errands_begin(void);
/* For the pager, in each round, and at least every 10 ms while errands are waiting. */
void errands_serve(void);
bool errands_are_waiting(void);
/* From now on `chore` runs after errands, and now and again. */
void errands_add_chore(void (*chore)(void));

/* For a task. */
bool errand_is_new(void);
uint64_t errand_age_ns(void);
/* `sequel` runs once the caller has its answer, before the pager does anything else. */
void errand_then(void (*sequel)(void));
