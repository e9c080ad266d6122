/* Having the host copy our holds for a child, and getting all that the child's pager will need, so
 * that the child never waits for a host. Only the pager uses it. */
#pragma once

#include "proto/ticket.h"

/* What a child gets in its parcel, after those of enum welcome_fd. */
enum heirloom {
    HEIRLOOM_CONNECTION = WELCOME_DEVICE + 1,
    HEIRLOOM_SPARE,
    HEIRLOOMS
};

/* Goes as far as it can within the time. Returns 0 when the clone is ready, -EINPROGRESS, -EAGAIN
 * if the host refuses, or -EMFILE. No page may gain a hold from the first call to the fork. */
long clone_advance(uint64_t patience_ns);
/* Whether it has needed more than one call, so that we may have released holds that it has. */
bool clone_was_slow(void);
/* Puts the heirlooms into a parcel. `end` may be negative. */
void clone_bequeath(int end);
/* After the fork or instead of it. */
void clone_end_in_parent(void);
/* The mapping that keeps the clone alive. */
void *clone_lease(void);
struct guest_identity clone_end_in_child(void);
