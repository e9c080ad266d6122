#include "blade/grants.h"

static uint64_t ceiling_of(const struct grant *grant)
{
    return grant->max_bytes ? grant->max_bytes : UINT64_MAX;
}

/* `level` is in bytes for each unit of weight. */
static uint64_t share_at(const struct grant *grant, uint64_t level)
{
    uint64_t offered;
    if (__builtin_mul_overflow(level, grant->weight, &offered))
        offered = UINT64_MAX;
    uint64_t wanted = min_u64(grant->demand_bytes, ceiling_of(grant));
    return max_u64(grant->guaranteed_bytes, min_u64(offered, wanted));
}

static bool level_fits(struct grant *const *grants, size_t count, uint64_t level, uint64_t room)
{
    for (size_t i = 0; i < count; i++) {
        uint64_t share = share_at(grants[i], level);
        if (share > room)
            return false;
        room -= share;
    }
    return true;
}

static uint64_t highest_level(struct grant *const *grants, size_t count, uint64_t capacity)
{
    if (level_fits(grants, count, capacity, capacity))
        return capacity;
    uint64_t fits = 0;
    uint64_t overflows = capacity;
    while (overflows - fits > 1) {
        uint64_t middle = fits + (overflows - fits) / 2;
        if (level_fits(grants, count, middle, capacity))
            fits = middle;
        else
            overflows = middle;
    }
    return fits;
}

uint64_t grants_divide(struct grant *const *grants, size_t count, uint64_t capacity_bytes)
{
    uint64_t unpromised = capacity_bytes;
    for (size_t i = 0; i < count; i++) {
        uint64_t asked = min_u64(grants[i]->min_bytes, ceiling_of(grants[i]));
        grants[i]->guaranteed_bytes = min_u64(asked, unpromised);
        unpromised -= grants[i]->guaranteed_bytes;
    }
    uint64_t level = highest_level(grants, count, capacity_bytes);
    uint64_t spare = capacity_bytes;
    for (size_t i = 0; i < count; i++) {
        grants[i]->share_bytes = share_at(grants[i], level);
        spare -= grants[i]->share_bytes;
    }
    for (size_t i = 0; i < count; i++)
        grants[i]->grant_bytes = min_u64(grants[i]->share_bytes + spare, ceiling_of(grants[i]));
    return spare;
}
