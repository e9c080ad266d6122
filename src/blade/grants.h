/* Divides a blade's capacity among its hosts. Pure arithmetic. */
#pragma once

#include "base/util.h"

struct grant {
    uint64_t min_bytes;
    uint64_t max_bytes; /* 0: no ceiling */
    uint64_t weight;    /* not 0 */
    uint64_t demand_bytes;

    uint64_t guaranteed_bytes; /* result: the minimum, as far as earlier hosts left room for it */
    uint64_t share_bytes;      /* result: set aside for this host alone */
    uint64_t grant_bytes;      /* result: the share, and whatever nobody wants */
};

/* Minimums are met first, in the order given. The rest rises like water, in proportion to weight,
 * until each host has its demand or its maximum. Returns the capacity that nobody wants. */
uint64_t grants_divide(struct grant *const *grants, size_t count, uint64_t capacity_bytes);
