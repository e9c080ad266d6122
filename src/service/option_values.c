#include "service/option_values.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "proto/policy.h"

PRINTF_LIKE(1) static const char *phrase(const char *format, ...)
{
    static char text[160];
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
        return phrase("it is longer than %" PRIu64 " bytes", option->most);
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
        in_range(option, *number))
        return NULL;
    return phrase("write a whole number from %" PRIu64 " to %" PRIu64, option->least, option->most);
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
    if (*bytes > 0 && text[strspn(text, "0123456789")] == '\0')
        return phrase("a bare number is bytes, and the least is %s; add a unit, as in %sM",
                      format_size(option->least).text, text);
    return phrase("the least is %s; write a number and a unit, such as 512M",
                  format_size(option->least).text);
}

const char *read_rate(const struct option *option, const char *text, void *field)
{
    uint64_t *rate = field;
    const char *problem = parse_rate(text, rate);
    if (problem || in_range(option, *rate))
        return problem;
    return phrase("the least is %s a second; add a unit, as in 1GB/s",
                  format_size(option->least).text);
}

const char *read_duration(const struct option *option, const char *text, void *field)
{
    uint64_t *ns = field;
    const char *problem = parse_duration(text, ns);
    if (problem || in_range(option, *ns))
        return problem;
    return phrase("the least is %" PRIu64 "ms", option->least / 1000000);
}

const char *read_policy(const struct option *option, const char *text, void *field)
{
    (void)option;
    for (enum policy policy = 0; policy < POLICY_COUNT; policy++) {
        if (strcasecmp(text, policy_name(policy)) == 0) {
            *(enum policy *)field = policy;
            return NULL;
        }
    }
    return "write adaptive, clock or round-robin";
}

const char *read_compression(const struct option *option, const char *text, void *field)
{
    (void)option;
    *(bool *)field = strcasecmp(text, "lz4") == 0;
    return *(bool *)field || strcasecmp(text, "none") == 0 ? NULL : "write lz4 or none";
}

const char *read_share_rule(const struct option *option, const char *text, void *field)
{
    const char *equals = strchr(text, '=');
    if (!equals || equals == text || !equals[1])
        return "write a share group and who may join it, such as web=alice,@admins";
    return read_text(option, text, field);
}
