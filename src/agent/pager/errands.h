/* How the program's threads have the pager do things for them.
 *
 * The pager never takes the errand lock and never touches the caller's memory, so a caller may
 * fault at any point, also on its own stack. */
#pragma once

#include "agent/memory/events.h"

typedef long errand(const struct call *call);

struct errand_lock {
    uint64_t signal_mask;
};

/* Also blocks signals, since a handler may map memory too. */
void errands_lock(struct errand_lock *lock);
void errands_unlock(const struct errand_lock *lock);
/* With the lock held: runs `task` on the pager, or right here if there is none yet. */
long errand_run(errand *task, const struct call *call);

/* For the pager. Returns a descriptor that is readable when there is an errand, or -errno. */
long errands_open(void);
void errands_serve(void);
bool errands_are_waiting(void);
