/* Dividing the local budget. Sizes are in pages. No system calls.
 *
 * Each guest may keep its allowance, and evicts its own pages at that limit, so it never waits
 * for another. Replacement is global because allowance moves from whoever has the oldest victim
 * to whoever is faulting. It is handed on only once the giver has really shrunk. */
#pragma once

#include "base/util.h"

struct claim {
    uint64_t resident;
    uint64_t min;
    uint64_t max; /* UINT64_MAX: none */
    uint64_t victim_age_ns;
    bool active;    /* it has faulted since the last plan */
    bool reachable; /* it would hear of a change */

    bool stuck; /* it was told to shrink a while ago, and has not */

    uint64_t allowance; /* in and out */
    uint64_t spare;     /* out: what more it could have without any eviction */
};

struct budget {
    uint64_t limit;
    uint64_t frames;
    uint64_t frames_leaving;
    uint64_t frame_age_ns; /* 0: none can be evicted now */

    uint64_t frames_to_evict; /* out */
};

void budget_plan(struct budget *budget, struct claim *claims, size_t count);
