#pragma once

#include "service/metrics.h"

/* A daemon's statistics in Prometheus's text format. The caller frees it. */
char *prometheus_render(enum metrics_role role, const json_t *stats);
