#include "agent/pager/history.h"

#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/policy.h"

void history_note_eviction(struct page *page)
{
    page->evicted_at = policy_note_eviction();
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

uint32_t history_note_refault(const struct page *page)
{
    uint32_t distance = policy_evictions() - page->evicted_at;
    stat_add(&link_channel()->stats.distance_counts[distance_bucket(distance)], 1);
    return distance;
}
