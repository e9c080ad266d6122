/* Aligned columns for a terminal. Any text may go in a cell: none of it can act as a control. */
#pragma once

#include <stdio.h>

#include "base/util.h"

#define GRID_MAX_COLUMNS 12

struct grid {
    size_t columns;
    size_t text_columns; /* the first few are aligned left, the others right */
    char **cells;        /* row by row, headings first */
    size_t count;
};

/* `headings` are separated by commas. */
struct grid grid_start(const char *headings, size_t text_columns);
void grid_add(struct grid *grid, const char *format, ...) PRINTF_LIKE(2);
/* Prints and frees it. The first column is cut short if the lines would be wider than `width`. */
void grid_finish(struct grid *grid, FILE *out, size_t width);
