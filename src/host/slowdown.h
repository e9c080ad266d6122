/* How much memory a guest can give up at a given slowdown. No system calls.
 *
 * It sets a rate of eviction, and no ceiling. So a page that is missed costs one fault and stays,
 * and a guest whose work changes grows as fast as it faults. The base rate is what the guest could
 * afford if every page came back. While it loses less than that, the rate is higher. */
#pragma once

#include "base/util.h"

/* Starts zeroed. Times are those of the guest as a whole, however many threads it has. */
struct slowdown {
    double measured;   /* the share of its time lost lately */
    double load;       /* the same, as a multiple of what we aim for */
    double refault_ns; /* lost for each page that comes back; 0 while there is no limit */
    double credit_ns;  /* what it could have lost to refaults, and has not */
    double owed;       /* pages, too few to be worth a request */

    /* While evictions buy nothing, the aim is halved `easing` times. */
    uint64_t settled_at;
    uint64_t evicted_since;
    bool is_pausing;
    unsigned easing;
};

/* What happened in one period. Sizes are in pages. */
struct slowdown_sample {
    uint64_t elapsed_ns;
    uint64_t cpu_ns;   /* of all its threads */
    uint64_t stall_ns; /* likewise */
    uint64_t faults;
    uint64_t refaults;
    uint64_t local;
};

/* About twice a second. `limit` is a share of time, or 0 only to measure. Returns how many pages
 * to evict now. */
uint64_t slowdown_step(struct slowdown *slowdown, const struct slowdown_sample *sample,
                       double limit);
