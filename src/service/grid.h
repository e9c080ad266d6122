/* Aligned columns for a terminal. Any text may go in a cell: none of it can act as a control. */
#pragma once

#include <stdio.h>

#include "base/util.h"

#define GRID_MAX_COLUMNS 32

struct grid {
    size_t columns;
    uint32_t left_columns; /* a bit for each that is aligned left */
    bool is_tight;         /* one space between columns, not two */
    char **cells;          /* row by row, headings first */
    size_t count;
};

/* `headings` are separated by commas. The first `text_columns` are aligned left, the others right.
 */
struct grid grid_start(const char *headings, size_t text_columns);
/* One more heading, before any row. A grid may start from {0}. */
void grid_add_column(struct grid *grid, const char *heading, bool is_left);
void grid_add(struct grid *grid, const char *format, ...) PRINTF_LIKE(2);
/* Prints and frees it. The first column is cut short if the lines would be wider than `width`. */
void grid_finish(struct grid *grid, FILE *out, size_t width);
void grid_finish_markdown(struct grid *grid, FILE *out);
