/* Aligned columns for a terminal. Any text may go in a cell: none of it can act as a control. */
#pragma once

#include <stdio.h>

#include "base/util.h"

#define TABLE_MAX_COLUMNS 12

struct table {
    size_t columns;
    size_t text_columns; /* the first few are aligned left, the others right */
    char **cells;        /* row by row, headings first */
    size_t count;
};

/* `headings` are separated by commas. */
struct table table_start(const char *headings, size_t text_columns);
void table_add(struct table *table, const char *format, ...) PRINTF_LIKE(2);
/* Prints and frees it. The first column is cut short if the lines would be wider than `width`. */
void table_finish(struct table *table, FILE *out, size_t width);
