#include "paging/zipf.h"

#include <math.h>
#include <stdlib.h>

#include "base/log.h"

struct zipf zipf_make(uint64_t count, double skew)
{
    struct zipf zipf = {count, must_allocate(count, sizeof(double))};
    double sum = 0;
    for (uint64_t rank = 0; rank < count; rank++) {
        sum += pow((double)(rank + 1), -skew);
        zipf.cumulative[rank] = sum;
    }
    return zipf;
}

uint64_t zipf_rank(const struct zipf *zipf, double chance)
{
    uint64_t low = 0, high = zipf->count - 1;
    double wanted = chance * zipf->cumulative[high];
    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (zipf->cumulative[middle] > wanted)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

void zipf_free(struct zipf *zipf)
{
    free(zipf->cumulative);
    zipf->cumulative = NULL;
}
