/* Before a fork: a new guest with a copy of its parent's holds. */
#pragma once

#include "host/caller.h"
#include "host/guest.h"

/* Gets the child once it is whole, or else a refusal. Must close the caller. */
typedef void cloning_done(struct caller *caller, const struct guest *child, const char *refusal);

/* Until the child has a lease of its own, it goes away if the caller or the parent does. */
void cloning_start(struct caller *caller, const struct guest *parent, cloning_done *done);
