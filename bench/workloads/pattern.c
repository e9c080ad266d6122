#include "workloads/pattern.h"

#include "workloads/records.h"

/* The hot set moves after this many accesses for each of its pages. */
#define ACCESSES_BEFORE_MOVE 20

enum pattern_kind pattern_named(const char *name)
{
    static const char *const names[] = {"hot-cold", "sequential", "strided", "hot-scan", "moving"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (strcmp(name, names[i]) == 0)
            return (enum pattern_kind)i;
    }
    return PATTERN_HOT_COLD;
}

static uint64_t next_in_stride(struct pattern *pattern, uint64_t stride)
{
    uint64_t page = pattern->position;
    pattern->position += stride;
    if (pattern->position >= pattern->pages)
        pattern->position = (page + 1) % stride % pattern->pages;
    return page;
}

static uint64_t next_hot_or_cold(struct pattern *pattern)
{
    uint64_t cold_pages = pattern->pages - pattern->hot_pages;
    if (random_fraction(&pattern->random) < pattern->hot_chance)
        return random_below(&pattern->random, pattern->hot_pages);
    if (pattern->kind == PATTERN_HOT_SCAN)
        return pattern->hot_pages + pattern->position++ % cold_pages;
    return pattern->hot_pages + random_below(&pattern->random, cold_pages);
}

uint64_t pattern_next(struct pattern *pattern)
{
    switch (pattern->kind) {
    case PATTERN_SEQUENTIAL:
        return next_in_stride(pattern, 1);
    case PATTERN_STRIDED:
        return next_in_stride(pattern, min_u64(pattern->stride, pattern->pages));
    case PATTERN_MOVING: {
        uint64_t moves = pattern->steps++ / (ACCESSES_BEFORE_MOVE * pattern->hot_pages);
        return (next_hot_or_cold(pattern) + moves * pattern->hot_pages) % pattern->pages;
    }
    default:
        return next_hot_or_cold(pattern);
    }
}
