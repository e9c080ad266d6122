#include "harness/rounds.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"

static int compare(const void *left, const void *right)
{
    double a = *(const double *)left, b = *(const double *)right;
    if (!isfinite(a) || !isfinite(b))
        return !isfinite(a) - !isfinite(b);
    return (a > b) - (a < b);
}

double quantile(double *values, size_t count, double fraction)
{
    qsort(values, count, sizeof(*values), compare);
    while (count > 0 && !isfinite(values[count - 1]))
        count--;
    if (count == 0)
        return NAN;
    double position = fraction * (double)(count - 1);
    size_t below = (size_t)position;
    size_t above = min_u64(below + 1, count - 1);
    return values[below] + (position - (double)below) * (values[above] - values[below]);
}

struct spread spread_of(double *values, size_t count)
{
    struct spread spread;
    spread.median = quantile(values, count, 0.5);
    spread.low = quantile(values, count, 0);
    spread.high = quantile(values, count, 1);
    return spread;
}

void rounds_run(const char *title, struct side *sides, size_t count, uint64_t rounds)
{
    for (size_t i = 0; i < count; i++)
        sides[i].samples = json_array();
    for (uint64_t round = 0; round < rounds; round++) {
        for (size_t turn = 0; turn < count; turn++) {
            struct side *side = &sides[round % 2 ? count - 1 - turn : turn];
            if (title)
                log_info("%s: round %" PRIu64 " of %" PRIu64 ", %s", title, round + 1, rounds,
                         side->name);
            json_t *sample = side->measure(side->context);
            json_array_append_new(side->samples, sample ? sample : json_object());
        }
    }
}

void rounds_free(struct side *sides, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        json_decref(sides[i].samples);
        sides[i].samples = NULL;
    }
}

struct spread side_ratio(const struct side *numerator, const struct side *denominator,
                         const char *key)
{
    size_t count = json_array_size(numerator->samples);
    double *values = must_allocate(count, sizeof(*values));
    for (size_t i = 0; i < count; i++) {
        values[i] = stat_of(json_array_get(numerator->samples, i), key);
        if (denominator)
            values[i] /= stat_of(json_array_get(denominator->samples, i), key);
    }
    struct spread spread = spread_of(values, count);
    free(values);
    return spread;
}

struct spread side_spread(const struct side *side, const char *key)
{
    return side_ratio(side, NULL, key);
}

double stat_of(const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);
    return json_is_number(value) ? json_number_value(value) : NAN;
}

void stat_set(json_t *object, const char *key, double value)
{
    if (!isfinite(value))
        json_object_set_new(object, key, json_null());
    else if (value == floor(value) && fabs(value) < 0x1p53)
        json_object_set_new(object, key, json_integer((json_int_t)value));
    else
        json_object_set_new(object, key, json_real(value));
}

void stat_set_spread(json_t *object, const char *key, struct spread spread)
{
    char name[128];
    stat_set(object, key, spread.median);
    snprintf(name, sizeof(name), "%s_low", key);
    stat_set(object, name, spread.low);
    snprintf(name, sizeof(name), "%s_high", key);
    stat_set(object, name, spread.high);
}
