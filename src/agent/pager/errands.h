/* How the program's threads have the pager do things for them.
 *
 * The pager never takes the errand lock and never touches the caller's memory, so a caller may
 * fault at any point, also on its own stack. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

struct errand_lock {
    uint64_t signal_mask;
};

/* Also blocks signals, since a handler may map memory too. */
void errands_lock(struct errand_lock *lock);
void errands_unlock(const struct errand_lock *lock);
/* With the lock held: runs `task` on the pager, or right here if there is none yet. */
long errand_run(call_handler *task, const struct call *call);

/* For any thread: whether a pager has started in this process, or in the one it was forked from. */
bool errands_are_served(void);
long errands_process(void);
/* With the lock held, or on a pager that is starting. */
void errands_set_served(bool served);

/* For the pager. Returns a descriptor that is readable when there is an errand, or -errno. */
long errands_open(void);
void errands_serve(void);
bool errands_are_waiting(void);
