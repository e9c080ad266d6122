#include "harness/options.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"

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

bool list_has(const char *list, const char *word)
{
    while (*list) {
        size_t length = strcspn(list, ",|");
        if (length == strlen(word) && strncmp(list, word, length) == 0)
            return true;
        list += length + (list[length] != '\0');
    }
    return false;
}

void flags_check_words(const char *name, const char *text, const char *choices)
{
    char *copy = must_format("%s", text);
    for (char *rest = copy; rest;) {
        const char *word = strsep(&rest, ",");
        if (!list_has(choices, word))
            usage_error("--%s: '%s' is not one of %s", name, word, choices);
    }
    free(copy);
}

static const char *parse_count(const char *text, uint64_t *count)
{
    char *end;
    errno = 0;
    *count = strtoull(text, &end, 10);
    if (!isdigit((unsigned char)text[0]) || *end)
        return "expected a whole number, such as 3";
    return errno || *count > INT64_MAX ? "that is too large" : NULL;
}

static uint64_t read_number(const char *name, enum flag_kind kind, const char *text)
{
    uint64_t number = 0;
    const char *problem = NULL;
    if (kind == FLAG_SIZE)
        problem = parse_size(text, &number);
    else if (kind == FLAG_COUNT)
        problem = parse_count(text, &number);
    else if (strcmp(text, "0") != 0)
        problem = parse_duration(text, &number);
    if (problem)
        usage_error("--%s '%s': %s", name, text, problem);
    return number;
}

size_t flags_split_numbers(const char *name, const char *text, enum flag_kind kind,
                           uint64_t *numbers, size_t room)
{
    char *copy = must_format("%s", text);
    size_t count = 0;
    for (char *rest = copy; rest; count++) {
        if (count == room)
            usage_error("--%s takes at most %zu values", name, room);
        numbers[count] = read_number(name, kind, strsep(&rest, ","));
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

static uint64_t read_bounded(const struct flag *flag, const char *text)
{
    uint64_t number = read_number(flag->name, flag->kind, text);
    if (number < flag->min)
        usage_error("--%s '%s': the least is %s%s", flag->name, text,
                    number_text(flag->kind, flag->min),
                    flag->kind == FLAG_SIZE ? " (a number with no unit is bytes)" : "");
    if (flag->max && number > flag->max)
        usage_error("--%s '%s': the most is %s", flag->name, text,
                    number_text(flag->kind, flag->max));
    return number;
}

static double read_fraction(const struct flag *flag, const char *text)
{
    char *end;
    double fraction = strtod(text, &end);
    if (end == text || *end || !(fraction >= 0 && fraction <= 1))
        usage_error("--%s '%s': expected a fraction from 0 to 1, such as 0.5", flag->name, text);
    return fraction;
}

static void set_value(const struct flag *flag, const char *text)
{
    if (flag->kind == FLAG_CHOICE && !list_has(flag->choices, text))
        usage_error("--%s: '%s' is not one of %s", flag->name, text, flag->choices);
    if (flag->kind == FLAG_TEXT || flag->kind == FLAG_CHOICE)
        *(const char **)flag->value = text;
    else if (flag->kind == FLAG_FRACTION)
        *(double *)flag->value = read_fraction(flag, text);
    else
        *(uint64_t *)flag->value = read_bounded(flag, text);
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
        json_t *text = json_string(*(const char **)flag->value);
        return text ? text : json_null();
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

static void print_default(const struct flag *flag)
{
    json_t *value = describe_value(flag);
    if (json_is_string(value)) {
        printf(" (default %s)", json_string_value(value));
    } else if (json_is_real(value)) {
        printf(" (default %g)", json_real_value(value));
    } else if (json_integer_value(value)) {
        char *text = number_text(flag->kind, (uint64_t)json_integer_value(value));
        printf(" (default %s)", text);
        free(text);
    }
    json_decref(value);
}

static _Noreturn void print_help(const char *command, const char *about, const struct flag *flags)
{
    static const char *const operands[] = {"", "N", "SIZE", "DURATION", "FRACTION", "TEXT", ""};
    printf("Usage: memblade bench %s [OPTIONS]\n\n%s\n\n", command, about);
    for (const struct flag *flag = flags; flag->name; flag++) {
        const char *operand = flag->choices ? flag->choices : operands[flag->kind];
        printf("  --%s%s%s\n        %s", flag->name, *operand ? " " : "", operand, flag->help);
        print_default(flag);
        putchar('\n');
    }
    exit(0);
}

static const struct flag *find_flag(const struct flag *flags, const char *word)
{
    if (strncmp(word, "--", 2) != 0)
        return NULL;
    size_t length = strcspn(word + 2, "=");
    for (; flags->name; flags++) {
        if (strlen(flags->name) == length && strncmp(flags->name, word + 2, length) == 0)
            return flags;
    }
    return NULL;
}

void flags_read(int argc, char **argv, const char *command, const char *about,
                const struct flag *flags)
{
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "--help") == 0 || strcmp(argv[i], "-h") == 0)
            print_help(command, about, flags);
    }
    for (int i = 1; i < argc; i++) {
        const struct flag *flag = find_flag(flags, argv[i]);
        const char *equals = strchr(argv[i], '=');
        if (!flag)
            usage_error("unknown option '%s'; see `memblade bench %s --help`", argv[i], command);
        if (flag->kind == FLAG_SWITCH && equals)
            usage_error("--%s takes no value", flag->name);
        if (flag->kind == FLAG_SWITCH)
            *(bool *)flag->value = true;
        else if (equals || i + 1 < argc)
            set_value(flag, equals ? equals + 1 : argv[++i]);
        else
            usage_error("--%s needs a value", flag->name);
    }
}
