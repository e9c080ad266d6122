#include "harness/table.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "harness/rounds.h"
#include "service/grid.h"

static int decimals(double number)
{
    double size = fabs(number);
    if (size >= 100 || size == 0)
        return 0;
    if (size >= 10)
        return 1;
    if (size >= 0.1)
        return 2;
    return size >= 0.01 ? 3 : 4;
}

static double bound(const json_t *row, const char *key, const char *side)
{
    char name[128];
    snprintf(name, sizeof(name), "%s_%s", key, side);
    return stat_of(row, name);
}

static char *cell_text(const json_t *row, const struct column *column)
{
    const json_t *value = json_object_get(row, column->key);
    if (json_is_string(value))
        return must_format("%s", json_string_value(value));
    if (json_is_boolean(value))
        return must_format("%s", json_is_true(value) ? "yes" : "no");
    if (!json_is_number(value))
        return must_format("-");
    double number = json_number_value(value);
    if (column->kind == CELL_SIZE)
        return must_format("%s", format_size((uint64_t)fmax(number, 0)).text);
    double low = bound(row, column->key, "low"), high = bound(row, column->key, "high");
    int digits = decimals(number);
    if (column->kind == CELL_SPREAD && low < high)
        return must_format("%.*f (%.*f to %.*f)", digits, number, digits, low, digits, high);
    return must_format("%.*f", json_is_integer(value) ? 0 : digits, number);
}

static bool any_row_has(const json_t *rows, const struct column *column)
{
    for (size_t i = 0; i < json_array_size(rows); i++)
        if (json_object_get(json_array_get(rows, i), column->key))
            return true;
    return false;
}

void table_print(FILE *stream, const json_t *rows, const struct column *columns, bool markdown)
{
    struct grid grid = {0};
    for (const struct column *column = columns; column->key; column++)
        if (any_row_has(rows, column))
            grid_add_column(&grid, column->title,
                            column->kind == CELL_TEXT || column->kind == CELL_SPREAD);
    for (size_t i = 0; i < json_array_size(rows); i++) {
        for (const struct column *column = columns; column->key; column++) {
            char *text = cell_text(json_array_get(rows, i), column);
            if (any_row_has(rows, column))
                grid_add(&grid, "%s", text);
            free(text);
        }
    }
    if (markdown)
        grid_finish_markdown(&grid, stream);
    else if (grid.columns)
        grid_finish(&grid, stream, SIZE_MAX);
}

static void write_csv_text(FILE *stream, const char *text)
{
    if (!strpbrk(text, ",\"\r\n")) {
        fputs(text, stream);
        return;
    }
    fputc('"', stream);
    for (; *text; text++) {
        if (*text == '"')
            fputc('"', stream);
        fputc(*text, stream);
    }
    fputc('"', stream);
}

static bool is_scalar(const json_t *value)
{
    return value && !json_is_array(value) && !json_is_object(value);
}

static void write_csv_line(FILE *stream, json_t *names, const json_t *row)
{
    const char *name, *separator = "";
    json_t *unused;
    json_object_foreach (names, name, unused) {
        const json_t *value = json_object_get(row, name);
        fputs(separator, stream);
        separator = ",";
        if (json_is_string(value))
            write_csv_text(stream, json_string_value(value));
        else if (is_scalar(value) && !json_is_null(value))
            json_dumpf(value, stream, JSON_ENCODE_ANY | JSON_REAL_PRECISION(9));
    }
    fputc('\n', stream);
}

void table_write_csv(FILE *stream, const json_t *rows)
{
    json_t *names = json_object();
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const char *name;
        json_t *value, *row = json_array_get(rows, i);
        json_object_foreach (row, name, value) {
            if (is_scalar(value))
                json_object_set_new(names, name, json_string(name));
        }
    }
    write_csv_line(stream, names, names);
    for (size_t i = 0; i < json_array_size(rows); i++)
        write_csv_line(stream, names, json_array_get(rows, i));
    json_decref(names);
}
