#include "service/grid.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "service/text.h"

#define NARROWEST 8

struct grid grid_start(const char *headings, size_t text_columns)
{
    struct grid grid = {.left_columns = (uint32_t)((1ULL << text_columns) - 1)};
    while (*headings) {
        size_t length = strcspn(headings, ",");
        grid_add(&grid, "%.*s", (int)length, headings);
        headings += length + (headings[length] == ',');
    }
    grid.columns = grid.count;
    return grid;
}

void grid_add_column(struct grid *grid, const char *heading, bool is_left)
{
    if (grid->columns == GRID_MAX_COLUMNS)
        log_fatal("a table has more than %d columns", GRID_MAX_COLUMNS);
    grid->left_columns |= (uint32_t)is_left << grid->columns++;
    grid_add(grid, "%s", heading);
}

void grid_add(struct grid *grid, const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    grid->cells = must_resize(grid->cells, grid->count + 1, sizeof(*grid->cells));
    grid->cells[grid->count++] = text_escape(text);
}

static int gap_of(const struct grid *grid)
{
    return grid->is_tight ? 1 : 2;
}

static void measure(const struct grid *grid, size_t width, size_t *widths)
{
    for (size_t i = 0; i < grid->count; i++) {
        size_t *widest = &widths[i % grid->columns];
        *widest = max_u64(*widest, text_width(grid->cells[i]));
    }
    size_t others = 0;
    for (size_t column = 1; column < grid->columns; column++)
        others += (size_t)gap_of(grid) + widths[column];
    widths[0] = min_u64(widths[0], max_u64(NARROWEST, excess_u64(width, others)));
}

void grid_finish(struct grid *grid, FILE *out, size_t width)
{
    size_t widths[GRID_MAX_COLUMNS] = {0};
    measure(grid, width, widths);
    for (size_t i = 0; i < grid->count; i++) {
        size_t column = i % grid->columns;
        char *cell = grid->cells[i];
        text_shorten(cell, widths[column]);
        int padding = (int)(widths[column] - text_width(cell));
        bool is_last = column == grid->columns - 1;
        if (grid->left_columns >> column & 1)
            fprintf(out, "%s%*s", cell, is_last ? 0 : padding, "");
        else
            fprintf(out, "%*s%s", padding, "", cell);
        fprintf(out, "%*s", is_last ? 1 : gap_of(grid), is_last ? "\n" : "");
        free(cell);
    }
    free(grid->cells);
}

void grid_finish_markdown(struct grid *grid, FILE *out)
{
    for (size_t i = 0; i < grid->count; i++) {
        fputs("| ", out);
        for (const char *next = grid->cells[i]; *next; next++)
            fprintf(out, "%s%c", *next == '|' ? "\\" : "", *next);
        fputs((i + 1) % grid->columns ? " " : " |\n", out);
        for (size_t column = 0; i + 1 == grid->columns && column <= i; column++)
            fputs(column < i ? "|---" : "|---|\n", out);
        free(grid->cells[i]);
    }
    free(grid->cells);
}
