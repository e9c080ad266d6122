/* Ranks from 0 to count - 1, where rank r comes up in proportion to 1 / (r + 1)^skew. */
#pragma once

#include "base/util.h"

struct zipf {
    uint64_t count;
    double *cumulative;
};

struct zipf zipf_make(uint64_t count, double skew);
/* `chance` is uniform, at least 0 and less than 1. */
uint64_t zipf_rank(const struct zipf *zipf, double chance);
void zipf_free(struct zipf *zipf);
