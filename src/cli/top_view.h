/* What `top` shows, as lines of text. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "base/util.h"

enum top_order {
    ORDER_LOCAL,
    ORDER_REMOTE,
    ORDER_FAULTS,
    ORDER_STALL,
    ORDER_NAME,
    ORDER_COUNT
};

struct top_sample {
    json_t *host; /* NULL if there is none */
    uint64_t taken_ns;
};

const char *top_order_name(enum top_order order);
/* The guests' table, one line each under a heading. Rates are over the time between the samples. */
void top_view_guests(FILE *out, const struct top_sample *now, const struct top_sample *before,
                     enum top_order order, size_t width);
