/* The two sides of `bench blade`. Each returns one run's stats. */
#pragma once

#include <jansson.h>

#include "base/util.h"

struct load {
    const char *uri;
    const char *key_file; /* NULL: in the clear */
    bool is_direct;       /* read the arena, and do not ask the blade */
    uint64_t hosts;
    uint64_t pages; /* of all hosts together */
    uint64_t duration_ns;
};

/* Hosts, each a thread with its own store: "puts_per_s", then "gets_per_s", "p50_us", "p99_us". */
json_t *load_measure(const void *load);
/* One client that fetches 4 KiB at a time over the same transport, with no blade: "p50_us". */
json_t *bare_measure(const void *load);

/* Round-trip times. Starts zeroed. */
struct timings {
    double *us;
    size_t count;
    size_t room;
};

void timings_add(struct timings *timings, double us);
/* Sets "p50_us" and "p99_us", and frees the timings. */
void timings_finish(struct timings *timings, json_t *stats);
