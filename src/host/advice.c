/* A page that comes back after D evictions would have stayed local if there had been room for
 * those of the D that were still away. The history itself says how many that is. */
#include "host/advice.h"

#include <math.h>

#define LEAST_REFAULTS 200

static double share_avoided(const struct refault_history *history, double refaults, double pages)
{
    double evictions = fmax((double)history->evictions, refaults);
    double returned = 0, still_away = 0;
    for (unsigned i = 0; i + 4 < DISTANCE_BUCKETS; i++) {
        double count = (double)history->counts[i];
        double width = (double)(distance_bucket_start(i + 1) - distance_bucket_start(i));
        double added = width * (1 - (returned + count / 2) / evictions);
        if (still_away + added >= pages)
            return (returned + count * (pages - still_away) / added) / refaults;
        still_away += added;
        returned += count;
    }
    return 1;
}

double advice_percent(const struct refault_history *history, int64_t change)
{
    double refaults = 0;
    for (unsigned i = 0; i < DISTANCE_BUCKETS; i++)
        refaults += (double)history->counts[i];
    if (refaults < LEAST_REFAULTS)
        return -1;
    if (change == 0)
        return 100;
    /* Pages that were never evicted left no history, so less memory is the mirror of more. */
    double share = share_avoided(history, refaults, fabs((double)change));
    return 100 * (change > 0 ? 1 - share : 1 + share);
}
