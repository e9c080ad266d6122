/* Before a fork: a new guest with a copy of its parent's holds. */
#pragma once

#include "host/caller.h"
#include "host/guest.h"

/* Calls `done` with the child once it is whole, and then closes the caller. Until the child has a
 * lease of its own, it goes away if the caller or the parent does. False with errno set if there
 * is no room for it. */
bool cloning_start(struct caller *caller, struct guest *parent,
                   void (*done)(struct caller *caller, const struct guest *child));
