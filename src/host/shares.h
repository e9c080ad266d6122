/* Each guest's fair share of local memory. No system calls.
 *
 * Runs divide the budget by weight, above their floors, and a run's guests divide its part equally.
 * None gets more than it has a use for. That is what it holds, unless it wants more; and a guest
 * that wants more has to show that it reuses pages before it is taken at its word. So a sweep gets
 * free memory and a small part of its share, but nobody's working set. */
#pragma once

#include "host/need.h"

/* Sets `floor`, `frames_over_floor` and `share`. */
void shares_divide(uint64_t limit, struct need *needs, size_t count);
