/* Rows of JSON objects as text. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "base/util.h"

enum cell_kind {
    CELL_TEXT,
    CELL_NUMBER, /* three significant digits, or all those before the point */
    CELL_SIZE,
    CELL_SPREAD, /* KEY (KEY_low to KEY_high) */
};

/* A list of these ends in {0}. A column that no row has is left out. */
struct column {
    const char *key;
    const char *title;
    enum cell_kind kind;
};

void table_print(FILE *stream, const json_t *rows, const struct column *columns, bool markdown);
/* Every member that is not an array or object, in order of first appearance. */
void table_write_csv(FILE *stream, const json_t *rows);
