/* A load for an unmodified redis-server, after YCSB's workload B: values of about 1 KB, Zipfian
 * keys scattered over memory, 95% reads. Every value read is checked. The client is not paged. */
#pragma once

#include "harness/child.h"

struct redis_load;

/* Adds the server's command line to `args`. The keys will take about `bytes` of its memory. */
struct redis_load *redis_load_create(uint64_t bytes, struct args *args);
/* These return "seconds". A run adds "accesses", "p50_us" and "p99_us". */
json_t *redis_load_fill(struct redis_load *load, struct child *server);
json_t *redis_load_run(struct redis_load *load, uint64_t requests);
void redis_load_free(struct redis_load *load);
