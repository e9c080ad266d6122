/* Serves a daemon's statistics to Prometheus, from the daemon's own loop. */
#pragma once

#include <jansson.h>

#include "base/loop.h"

enum metrics_role {
    METRICS_HOST,
    METRICS_BLADE
};

/* Returns a new object: what `stat --json` prints. */
typedef json_t *metrics_source(void *context);

struct metrics;

/* `address` is ADDR:PORT, [IPV6]:PORT or :PORT. Logs and returns NULL if it cannot listen. */
struct metrics *metrics_start(struct loop *loop, const char *address, enum metrics_role role,
                              metrics_source *describe, void *context);
/* Harmless on NULL. */
void metrics_stop(struct metrics *metrics);
