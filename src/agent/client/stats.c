#include "agent/client/stats.h"

#include "agent/client/link.h"
#include "base/clock.h"

void count_stat(enum statistic which, uint64_t amount)
{
    stat_add(&link_channel()->stats.values[which], amount);
}

void set_stat(enum statistic which, uint64_t value)
{
    stat_set(&link_channel()->stats.values[which], value);
}

void count_latency(uint64_t since_ns)
{
    uint64_t waited_ns = now_ns() - since_ns;
    size_t bucket = 0;
    while (bucket < LATENCY_BUCKETS - 1 && waited_ns > MICROSECONDS(1) << bucket)
        bucket++;
    stat_add(&link_channel()->stats.latency_counts[bucket], 1);
    stat_add(&link_channel()->stats.latency_sum_ns, waited_ns);
}

void set_trouble(enum trouble trouble, bool present)
{
    _Atomic uint32_t *troubles = &link_channel()->condition.troubles;
    if (((*troubles & trouble) != 0) != present)
        *troubles ^= trouble;
}

bool host_has_feature(enum host_feature feature)
{
    return atomic_load_explicit(&link_channel()->terms.features, memory_order_relaxed) & feature;
}
