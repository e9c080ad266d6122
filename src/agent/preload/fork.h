/* fork, on the thread that makes it. pager/snapshot.h says why it is sound. */
#pragma once

#include "agent/pager/errands.h"

/* Returns 0 or -errno; only after 0, call fork_end(). `child_stack` may be NULL. */
long fork_begin(struct errand_lock *lock, void *child_stack);
void fork_end(const struct errand_lock *lock, bool in_child);
