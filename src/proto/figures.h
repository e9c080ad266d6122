/* What an agent reports. Each value has one writer, so plain atomic loads and stores do. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum figure {
    /* Counters, which only grow. */
    FIGURE_FAULTS,
    FIGURE_REMOTE_READS,
    FIGURE_REMOTE_WRITES,
    FIGURE_EVICTIONS,
    FIGURE_COW_BREAKS,
    FIGURE_PINNED_SKIPS,
    FIGURE_VICTIM_SELECTION_NS,
    FIGURE_STALL_NS,
    FIGURE_SCAN_CPU_NS,
    FIGURE_SCANNED_PAGES,
    FIGURE_COUNTERS,

    /* Levels, in bytes. */
    FIGURE_MANAGED = FIGURE_COUNTERS,
    FIGURE_LOCAL,
    FIGURE_SHARED,
    FIGURE_REMOTE,
    FIGURE_ZERO_SAVED,
    FIGURE_UNSHARED,
    FIGURE_TABLES,
    FIGURE_COUNT,
};

#define LATENCY_BUCKETS 22   /* bucket N ends at 2^N microseconds, and the last is open */
#define DISTANCE_BUCKETS 128 /* four to each doubling */

struct figures {
    _Atomic uint64_t values[FIGURE_COUNT];
    _Atomic uint64_t latency_counts[LATENCY_BUCKETS];
    _Atomic uint64_t latency_sum_ns;
    /* Recent history, halved now and then: how many evictions passed before a page came back. */
    _Atomic uint64_t distance_counts[DISTANCE_BUCKETS];
    _Atomic uint64_t distance_evictions;
};

static inline uint64_t figure_get(const _Atomic uint64_t *value)
{
    return atomic_load_explicit(value, memory_order_relaxed);
}

static inline void figure_set(_Atomic uint64_t *value, uint64_t to)
{
    atomic_store_explicit(value, to, memory_order_relaxed);
}

static inline void figure_add(_Atomic uint64_t *value, uint64_t amount)
{
    figure_set(value, figure_get(value) + amount);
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
