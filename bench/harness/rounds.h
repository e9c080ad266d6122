/* Interleaved measurement. Machines drift, so a ratio is taken within each round, and the median
 * of those ratios is reported with their range. */
#pragma once

#include <jansson.h>

#include "base/util.h"

struct spread {
    double median, low, high; /* NAN if there was nothing to measure */
};

/* These sort `values`, and leave out those that are not finite. `fraction` is from 0 to 1. */
double quantile(double *values, size_t count, double fraction);
struct spread spread_of(double *values, size_t count);

struct side {
    const char *name;
    json_t *(*measure)(const void *context); /* one run's stats, as an object of numbers */
    const void *context;
    json_t *samples; /* filled in: one for each round */
};

/* Measures each side once a round, and reverses their order every round. Shows progress. */
void rounds_run(const char *title, struct side *sides, size_t count, uint64_t rounds);
void rounds_free(struct side *sides, size_t count);
struct spread side_spread(const struct side *side, const char *key);
struct spread side_ratio(const struct side *numerator, const struct side *denominator,
                         const char *key);

/* A member of an object, or NAN. */
double stat_of(const json_t *object, const char *key);
/* Whole numbers become integers, and those that are not finite become null. */
void stat_set(json_t *object, const char *key, double value);
/* Sets KEY to the median, and KEY_low and KEY_high. */
void stat_set_spread(json_t *object, const char *key, struct spread spread);
