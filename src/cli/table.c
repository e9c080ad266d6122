#include "cli/table.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "cli/text.h"

#define GAP 2
#define NARROWEST 8

struct table table_start(const char *headings, size_t text_columns)
{
    struct table table = {.text_columns = text_columns};
    while (*headings) {
        size_t length = strcspn(headings, ",");
        table_add(&table, "%.*s", (int)length, headings);
        headings += length + (headings[length] == ',');
    }
    table.columns = table.count;
    return table;
}

void table_add(struct table *table, const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    table->cells = must_resize(table->cells, table->count + 1, sizeof(*table->cells));
    table->cells[table->count++] = text_escape(text);
}

static void measure(const struct table *table, size_t width, size_t *widths)
{
    for (size_t i = 0; i < table->count; i++) {
        size_t *widest = &widths[i % table->columns];
        *widest = max_u64(*widest, text_width(table->cells[i]));
    }
    size_t others = 0;
    for (size_t column = 1; column < table->columns; column++)
        others += GAP + widths[column];
    widths[0] = min_u64(widths[0], max_u64(NARROWEST, excess_u64(width, others)));
}

void table_finish(struct table *table, FILE *out, size_t width)
{
    size_t widths[TABLE_MAX_COLUMNS] = {0};
    measure(table, width, widths);
    for (size_t i = 0; i < table->count; i++) {
        size_t column = i % table->columns;
        char *cell = table->cells[i];
        text_shorten(cell, widths[column]);
        int padding = (int)(widths[column] - text_width(cell));
        bool is_last = column == table->columns - 1;
        if (column < table->text_columns)
            fprintf(out, "%s%*s", cell, is_last ? 0 : padding, "");
        else
            fprintf(out, "%*s%s", padding, "", cell);
        fprintf(out, "%*s", is_last ? 1 : GAP, is_last ? "\n" : "");
        free(cell);
    }
    free(table->cells);
}
