#include "agent/pager/history.h"

#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/policy.h"

static uint32_t evictions;

void history_note_eviction(struct page *page)
{
    page->evicted_at = evictions++;
    count_stat(STAT_EVICTIONS, 1);
    struct stats *stats = &link_channel()->stats;
    stat_add(&stats->distance_evictions, 1);
    if (stat_get(&stats->distance_evictions) <
        4 * (stat_get(&stats->values[STAT_MANAGED]) / PAGE_BYTES))
        return;
    stat_set(&stats->distance_evictions, stat_get(&stats->distance_evictions) / 2);
    for (size_t i = 0; i < DISTANCE_BUCKETS; i++)
        stat_set(&stats->distance_counts[i], stat_get(&stats->distance_counts[i]) / 2);
}

void history_note_refault(struct page *page, uint32_t evicted_at, bool wanted)
{
    uint32_t distance = evictions - evicted_at;
    stat_add(&link_channel()->stats.distance_counts[distance_bucket(distance)], 1);
    if (wanted)
        policy_note_refault(link_policy(), page, distance, allowance_resident());
    else
        page->life = 0;
}

void history_note_quick_return(struct page *page)
{
    policy_note_refault(link_policy(), page, REQUEST_PAGES, allowance_resident());
}
