/* Memory saved against slowdown. Rows have "saved_percent", "slowdown_percent" and "fixed". */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* The most that a fixed budget saves at no more than this slowdown, on straight lines between the
 * budgets that were tried. Saving nothing costs nothing, so that is one more point. */
double curve_best_fixed(const json_t *rows, double slowdown_percent);
void curve_draw(FILE *out, const json_t *rows);
