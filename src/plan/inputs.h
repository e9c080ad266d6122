/* All that a plan rests on, and where each part came from. */
#pragma once

#include "plan/model.h"

struct plan_inputs {
    struct prices prices;
    const char *price_file; /* NULL: all are assumed */
    size_t assumed_prices;  /* those that the file left out */

    struct demand demand;
    const char *saved_source; /* "assumed", "measured" or "given" */
    bool speed_measured[CONFIGURATION_COUNT];
    bool emulated; /* the measurements come from emulated VMs */
};

/* Takes speeds and sharing from the JSON of `bench consolidation`. Logs why not. */
bool inputs_read_results(const char *path, struct plan_inputs *inputs);
