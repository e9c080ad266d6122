#pragma once

#include <stdio.h>

#include "plan/inputs.h"

struct plan {
    const struct plan_inputs *inputs;
    struct estimate estimates[CONFIGURATION_COUNT];
};

void plan_print_text(FILE *out, const struct plan *plan);
void plan_print_json(FILE *out, const struct plan *plan);
void plan_print_csv(FILE *out, const struct plan *plan);
