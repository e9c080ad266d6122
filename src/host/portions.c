#include "host/portions.h"

#define LEVEL_BITS 14 /* the level's fraction, so that the largest weight moves by under a page */

static uint64_t fill_to(uint64_t level, struct portion *portions, size_t count)
{
    uint64_t sum = 0;
    for (struct portion *portion = portions; portion < portions + count; portion++) {
        uint64_t fair = (uint64_t)((unsigned __int128)level * portion->weight >> LEVEL_BITS);
        portion->given = min_u64(portion->most, max_u64(portion->least, fair));
        sum += portion->given;
    }
    return sum;
}

uint64_t portions_divide(uint64_t total, struct portion *portions, size_t count)
{
    uint64_t low = 0, high = min_u64(total, UINT64_MAX >> LEVEL_BITS) << LEVEL_BITS;
    if (fill_to(high, portions, count) <= total)
        low = high;
    while (low + 1 < high) {
        uint64_t middle = low + (high - low) / 2;
        if (fill_to(middle, portions, count) <= total)
            low = middle;
        else
            high = middle;
    }
    return excess_u64(total, fill_to(low, portions, count));
}
