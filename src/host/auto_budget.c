#include "host/auto_budget.h"

#include <math.h>

#include "base/clock.h"

#define DEFAULT_HUNDREDTHS 2000
#define LEAST_BUDGET MIB(8)
#define FASTEST_GROWTH 2 /* bytes a nanosecond */

uint64_t keep_free_bytes(const struct keep_free *keep, uint64_t total_bytes)
{
    uint64_t hundredths = keep->is_given ? keep->hundredths : DEFAULT_HUNDREDTHS;
    return keep->bytes + total_bytes / (100 * 100ULL) * hundredths;
}

uint64_t auto_budget_bytes(const struct memory_reading *reading, const struct keep_free *keep)
{
    uint64_t usable = reading->guest_bytes + reading->room.free_bytes;
    /* Paging that frees almost nothing is worth its cost only as a last resort. */
    double worth = fmax(0.25, fmin(1, 4 * reading->yield));
    uint64_t kept = (uint64_t)((double)keep_free_bytes(keep, reading->room.total_bytes) * worth);
    /* Where others have already used up the margin, guests need not thrash to make up for it. */
    uint64_t least = keep->is_given ? min_u64(LEAST_BUDGET, usable / 4) : usable / 4;
    return max_u64(max_u64(excess_u64(usable, kept), least), HOST_MIN_LOCAL);
}

uint64_t auto_budget_interval_ns(const struct memory_room *room)
{
    return max_u64(MILLISECONDS(20), min_u64(room->free_bytes / FASTEST_GROWTH, MILLISECONDS(700)));
}
