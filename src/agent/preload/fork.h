/* fork, with a true snapshot on both sides.
 *
 * The pager stands still while the kernel copies the process, so the child gets a table that
 * matches its pages. The host has copied the parent's holds just before, so remote and shared
 * pages pass by reference. The child's one thread then waits, touching nothing but its stack,
 * until a new pager watches every region. */
#pragma once

#include "agent/pager/errands.h"

/* Returns 0 or -errno; only after 0, call fork_end(). `child_stack` may be NULL. */
long fork_begin(struct errand_lock *lock, void *child_stack);
void fork_end(const struct errand_lock *lock, bool in_child);

/* For the pager, after each errand. */
void fork_wait_if_frozen(void);
/* For the child's pager. 0 or -errno. */
long fork_take_over_regions(void);
