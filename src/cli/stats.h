/* Reading and wording the JSON statistics of hosts and blades. What is missing reads as 0 or "". */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "base/units.h"
#include "service/json_values.h"

/* A guest's "local_bytes" or "remote_bytes", with shared pages divided among their sharers if the
 * host is new enough to say. */
uint64_t stat_charged(const json_t *guest, const char *key);
const char *stat_text(const json_t *object, const char *key);

/* These have at most six columns, for tables: "1.5G", "12.3k", "85us". */
struct size_text brief_size(uint64_t bytes);
struct size_text brief_count(double count);
struct size_text brief_time(double ns);
struct size_text brief_percent(uint64_t parts_per_million);

/* The 99th percentile of the faults between two `fault_latency` statistics, rounded up to a
 * bucket's bound; "-" if there were none. `before` may be NULL. */
struct size_text latency_p99(const json_t *now, const json_t *before);
struct size_text latency_mean(const json_t *now, const json_t *before);
