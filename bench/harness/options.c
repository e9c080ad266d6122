#include "harness/options.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "service/json_values.h"

void usage_error(const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    log_error("%s", text);
    exit(EXIT_USAGE);
}

void flags_check_words(const char *name, const char *text, const char *choices)
{
    char *copy = must_format("%s", text);
    for (char *rest = copy; rest;) {
        const char *word = strsep(&rest, ",");
        if (!option_list_has(choices, word))
            usage_error("--%s: '%s' is not one of %s", name, word, choices);
    }
    free(copy);
}

static const char *read_duration_or_zero(const struct option *option, const char *text, void *field)
{
    return read_duration(option, strcmp(text, "0") == 0 ? "0s" : text, field);
}

static const struct {
    const char *value_name;
    option_reader *read;
} kinds[] = {
    [FLAG_SWITCH] = {NULL, read_switch},
    [FLAG_COUNT] = {"N", read_number},
    [FLAG_SIZE] = {"SIZE", read_size},
    [FLAG_DURATION] = {"DURATION", read_duration_or_zero},
    [FLAG_FRACTION] = {"FRACTION", read_fraction},
    [FLAG_TEXT] = {"TEXT", read_text},
    [FLAG_CHOICE] = {NULL, read_choice},
};

static struct option option_of(const struct flag *flag)
{
    return (struct option){
        .name = flag->name,
        .value_name = flag->choices ? flag->choices : kinds[flag->kind].value_name,
        .help = flag->help,
        .read = kinds[flag->kind].read,
        .field = flag->value,
        .least = flag->min,
        .most = flag->max,
    };
}

size_t flags_split_numbers(const char *name, const char *text, enum flag_kind kind,
                           uint64_t *numbers, size_t room)
{
    char *copy = must_format("%s", text);
    size_t count = 0;
    for (char *rest = copy; rest; count++) {
        if (count == room)
            usage_error("--%s takes at most %zu values", name, room);
        const char *word = strsep(&rest, ",");
        const char *problem = kinds[kind].read(&(struct option){0}, word, &numbers[count]);
        if (problem)
            usage_error("--%s '%s': %s", name, word, problem);
    }
    free(copy);
    return count;
}

static char *number_text(enum flag_kind kind, uint64_t number)
{
    if (kind == FLAG_SIZE)
        return must_format("%s", format_size(number).text);
    if (kind == FLAG_DURATION)
        return must_format("%gs", (double)number / 1e9);
    return must_format("%" PRIu64, number);
}

static json_t *describe_value(const struct flag *flag)
{
    switch (flag->kind) {
    case FLAG_SWITCH:
        return json_boolean(*(bool *)flag->value);
    case FLAG_FRACTION:
        return json_real(*(double *)flag->value);
    case FLAG_TEXT:
    case FLAG_CHOICE: {
        const char *text = *(const char **)flag->value;
        return text ? json_text(text) : json_null();
    }
    default:
        return json_integer((json_int_t)(*(uint64_t *)flag->value));
    }
}

json_t *flags_describe(const struct flag *flags)
{
    json_t *values = json_object();
    for (; flags->name; flags++)
        json_object_set_new(values, flags->name, describe_value(flags));
    return values;
}

/* NULL if there is none worth showing. */
static char *default_text(const struct flag *flag)
{
    json_t *value = describe_value(flag);
    char *text = NULL;
    if (json_string_length(value))
        text = must_format("%s", json_string_value(value));
    else if (json_is_real(value))
        text = must_format("%g", json_real_value(value));
    else if (json_integer_value(value))
        text = number_text(flag->kind, (uint64_t)json_integer_value(value));
    json_decref(value);
    return text;
}

static _Noreturn void print_help(const char *command, const char *about, const struct flag *flags)
{
    printf("Usage: memblade %s [OPTIONS]\n\n%s\n\n", command, about);
    for (const struct flag *flag = flags; flag->name; flag++) {
        struct option option = option_of(flag);
        char *value = default_text(flag);
        char *help = must_format(value ? "%s (default %s)" : "%s", flag->help, value);
        option_print(&option, help);
        free(help);
        free(value);
    }
    exit(0);
}

void flags_read(int argc, char **argv, const char *command, const char *about,
                const struct flag *flags)
{
    size_t count = 0;
    while (flags[count].name)
        count++;
    struct option *table = must_allocate(count + 1, sizeof(*table));
    for (size_t i = 0; i < count; i++)
        table[i] = option_of(&flags[i]);
    char whole[64];
    snprintf(whole, sizeof(whole), "bench %s", command);
    enum options_result result =
        options_read(&(struct option_parser){.command = whole, .table = table}, argv + (argc > 0));
    free(table);
    if (result == OPTIONS_WANT_HELP)
        print_help(whole, about, flags);
    if (result == OPTIONS_REFUSED)
        exit(EXIT_USAGE);
}
