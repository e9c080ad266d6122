/* fork, on the thread that makes it. pager/snapshot.h says why it is sound.
 *
 *   do  fork_begin(), then fork, then fork_end_in_child()  while (!fork_end_in_parent())
 */
#pragma once

#include "agent/os/descriptors.h"
#include "agent/pager/errands.h"

struct forking {
    unsigned long flags; /* clone's */
    void *child_stack;
    /* The rest starts as zeros. */
    enum fork_way {
        FORK_UNDECIDED,
        FORK_BEFORE_PAGER,
        FORK_WITHOUT_REGIONS,
        FORK_BY_REFERENCE,
        FORK_BARE,
    } way;
    const char *why_bare;
    struct errand_lock lock;
    struct parcel parcel;
};

/* Returns 0 or -errno. */
long fork_begin(struct forking *forking);
void fork_end_in_child(struct forking *forking);
/* `child` is negative if the fork failed. False if the child has ended without running. */
bool fork_end_in_parent(struct forking *forking, long child);
/* All of that around `make`, which returns in both processes. */
long fork_with(call_handler *make, const struct call *call, unsigned long flags);
