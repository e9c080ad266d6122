/* Which page a workload touches next. The hot pages come first in memory. */
#pragma once

#include "base/util.h"

#define PATTERN_NAMES "hot-cold|sequential|strided|hot-scan|moving"

enum pattern_kind {
    PATTERN_HOT_COLD,   /* at random within the hot pages, and within the cold ones */
    PATTERN_SEQUENTIAL, /* every page in order, over and over */
    PATTERN_STRIDED,    /* every page, in passes that skip `stride` pages at a step */
    PATTERN_HOT_SCAN,   /* hot pages at random, while a scan goes through the cold ones */
    PATTERN_MOVING,     /* hot-cold, with the hot pages somewhere new from time to time */
};

struct pattern {
    enum pattern_kind kind;
    uint64_t pages;
    uint64_t hot_pages; /* at least 1, and fewer than `pages` */
    double hot_chance;
    uint64_t stride;
    /* Each thread's own: */
    uint64_t random;
    uint64_t position;
    uint64_t steps;
};

/* `name` is one of PATTERN_NAMES. */
enum pattern_kind pattern_named(const char *name);
uint64_t pattern_next(struct pattern *pattern);
