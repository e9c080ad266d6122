/* What an agent reports. Each value has one writer, so plain atomic loads and stores do. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum statistic {
    /* Counters, which only grow. */
    STAT_FAULTS,
    STAT_REMOTE_READS,
    STAT_REMOTE_WRITES,
    STAT_EVICTIONS,
    STAT_COW_BREAKS,
    STAT_PINNED_SKIPS,
    STAT_VICTIM_SELECTION_NS,
    STAT_STALL_NS,
    STAT_SCAN_CPU_NS,
    STAT_SCANNED_PAGES,
    STAT_COUNTERS,

    /* Levels, in bytes. */
    STAT_MANAGED = STAT_COUNTERS,
    STAT_LOCAL,
    STAT_SHARED,
    STAT_REMOTE,
    STAT_ZERO_SAVED,
    STAT_UNSHARED,
    STAT_TABLES,
    STAT_COUNT,
};

#define LATENCY_BUCKETS 22   /* bucket N ends at 2^N microseconds, and the last is open */
#define DISTANCE_BUCKETS 128 /* four to each doubling */

struct stats {
    _Atomic uint64_t values[STAT_COUNT];
    _Atomic uint64_t latency_counts[LATENCY_BUCKETS];
    _Atomic uint64_t latency_sum_ns;
    /* Recent history, halved now and then: how many evictions passed before a page came back. */
    _Atomic uint64_t distance_counts[DISTANCE_BUCKETS];
    _Atomic uint64_t distance_evictions;
};

static inline uint64_t stat_get(const _Atomic uint64_t *value)
{
    return atomic_load_explicit(value, memory_order_relaxed);
}

static inline void stat_set(_Atomic uint64_t *value, uint64_t to)
{
    atomic_store_explicit(value, to, memory_order_relaxed);
}

static inline void stat_add(_Atomic uint64_t *value, uint64_t amount)
{
    stat_set(value, stat_get(value) + amount);
}

static inline unsigned distance_bucket(uint32_t distance)
{
    if (distance < 4)
        return distance;
    unsigned doubling = 31 - (unsigned)__builtin_clz(distance);
    return 4 * (doubling - 1) + (distance >> (doubling - 2) & 3);
}

static inline uint64_t distance_bucket_start(unsigned bucket)
{
    return bucket < 4 ? bucket : (uint64_t)(4 + bucket % 4) << (bucket / 4 - 1);
}
