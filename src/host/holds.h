/* Work on all of a guest's holds. It goes in slices, so that a large guest that forks, unmaps or
 * exits does not keep the others waiting. */
#pragma once

#include "host/guest.h"

/* Copies some of the parent's living holds, from `*next` on, and advances that. Returns NULL, or
 * why there is no room for them. */
const char *holds_copy_some(struct guest *child, const struct guest *parent, uint32_t *next);
/* Unbinds some holds of a guest that has gone, and frees it after the last. */
void holds_release_some(struct guest *guest);
/* Goes on with collecting and releasing. Returns whether more is left. */
bool holds_continue(struct host *host);
