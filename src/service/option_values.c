#include "service/option_values.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"

const char *option_phrase(const char *format, ...)
{
    static char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    return text;
}

static bool is_one_of(const char *text, const char *const *words)
{
    while (*words && strcasecmp(text, *words) != 0)
        words++;
    return *words != NULL;
}

static bool in_range(const struct option *option, uint64_t value)
{
    return (value >= option->least && (!option->most || value <= option->most)) ||
           (value == 0 && option->zero_allowed);
}

const char *read_text(const struct option *option, const char *text, void *field)
{
    if (option->most && strlen(text) > option->most)
        return option_phrase("it is longer than %" PRIu64 " bytes", option->most);
    *(const char **)field = text;
    return NULL;
}

const char *read_switch(const struct option *option, const char *text, void *field)
{
    (void)option;
    static const char *const yes[] = {"yes", "true", "on", "1", NULL};
    static const char *const no[] = {"no", "false", "off", "0", NULL};
    *(bool *)field = is_one_of(text, yes);
    return is_one_of(text, yes) || is_one_of(text, no) ? NULL : "write yes or no";
}

static const char *read_whole(const struct option *option, const char *text, const char *unit,
                              uint64_t *number)
{
    char *end;
    *number = strtoull(text, &end, 10);
    end += strspn(end, " ");
    if (isdigit((unsigned char)*text) && (!*end || strcmp(end, unit) == 0) &&
        *number <= INT64_MAX && in_range(option, *number))
        return NULL;
    if (!option->most)
        return option_phrase("write a whole number, at least %" PRIu64, option->least);
    return option_phrase("write a whole number from %" PRIu64 " to %" PRIu64, option->least,
                         option->most);
}

const char *read_number(const struct option *option, const char *text, void *field)
{
    return read_whole(option, text, "", field);
}

const char *read_percent(const struct option *option, const char *text, void *field)
{
    return read_whole(option, text, "%", field);
}

const char *read_size(const struct option *option, const char *text, void *field)
{
    uint64_t *bytes = field;
    const char *problem = parse_size(text, bytes);
    if (problem || in_range(option, *bytes))
        return problem;
    if (*bytes > option->least)
        return option_phrase("the most is %s", format_size(option->most).text);
    if (*bytes > 0 && text[strspn(text, "0123456789")] == '\0')
        return option_phrase("a bare number is bytes, and the least is %s; add a unit, as in %sM",
                             format_size(option->least).text, text);
    return option_phrase("the least is %s; write a number and a unit, such as 512M",
                         format_size(option->least).text);
}

const char *read_rate(const struct option *option, const char *text, void *field)
{
    uint64_t *rate = field;
    const char *problem = parse_rate(text, rate);
    if (problem || in_range(option, *rate))
        return problem;
    return option_phrase("the least is %s a second; add a unit, as in 1GB/s",
                         format_size(option->least).text);
}

const char *read_duration(const struct option *option, const char *text, void *field)
{
    uint64_t *ns = field;
    const char *problem = parse_duration(text, ns);
    if (problem || in_range(option, *ns))
        return problem;
    if (*ns > option->least)
        return option_phrase("the most is %gs", (double)option->most / 1e9);
    return option_phrase("the least is %" PRIu64 "ms", option->least / 1000000);
}

const char *read_fraction(const struct option *option, const char *text, void *field)
{
    (void)option;
    char *end;
    double fraction = *(double *)field = strtod(text, &end);
    bool is_good = end != text && !*end && fraction >= 0 && fraction <= 1;
    return is_good ? NULL : "write a fraction from 0 to 1, such as 0.5";
}

bool option_list_has(const char *list, const char *word)
{
    while (*list) {
        size_t length = strcspn(list, ",|");
        if (length == strlen(word) && strncmp(list, word, length) == 0)
            return true;
        list += length + (list[length] != '\0');
    }
    return false;
}

const char *read_choice(const struct option *option, const char *text, void *field)
{
    if (!option_list_has(option->value_name, text))
        return option_phrase("it is not one of %s", option->value_name);
    return read_text(option, text, field);
}
