/* Weighted max-min division. No system calls. */
#pragma once

#include "base/util.h"

struct portion {
    uint64_t least; /* granted whatever the total, but never beyond `most` */
    uint64_t most;
    uint64_t weight;
    uint64_t given; /* out */
};

/* Returns what is left of `total`. */
uint64_t portions_divide(uint64_t total, struct portion *portions, size_t count);
