/* How a guest's remote reads would change with its local memory. No system calls. */
#pragma once

#include "proto/stats.h"

struct refault_history {
    uint64_t counts[DISTANCE_BUCKETS];
    uint64_t evictions;
};

/* Remote reads with `change` more local pages (or fewer), as a percentage of today's.
 * Negative if there is too little history to say. */
double advice_percent(const struct refault_history *history, int64_t change);
