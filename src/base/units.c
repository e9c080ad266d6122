#include "base/units.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/clock.h"

struct decimal {
    unsigned __int128 digits;
    uint64_t divisor;
    const char *unit;
};

static bool read_decimal(const char *text, struct decimal *number)
{
    *number = (struct decimal){.divisor = 1};
    bool in_fraction = false;
    int count = 0;
    for (; isdigit((unsigned char)*text) || (*text == '.' && !in_fraction); text++) {
        if (*text == '.') {
            in_fraction = true;
            continue;
        }
        if (++count > 19)
            return false;
        number->digits = number->digits * 10 + (unsigned)(*text - '0');
        number->divisor *= in_fraction ? 10 : 1;
    }
    number->unit = text + strspn(text, " ");
    return count > 0;
}

static const char *scale(const struct decimal *number, uint64_t unit, uint64_t *result)
{
    unsigned __int128 value = number->digits * unit / number->divisor;
    if (value > INT64_MAX)
        return "it is too large";
    *result = (uint64_t)value;
    return NULL;
}

const char *parse_size(const char *text, uint64_t *bytes)
{
    static const char prefixes[] = "kmgtp";
    static const char *const hint = "write a number and a unit, such as 512M or 1.5G";
    struct decimal number;
    if (!read_decimal(text, &number))
        return hint;
    if (!*number.unit || strcasecmp(number.unit, "b") == 0)
        return number.divisor == 1 ? scale(&number, 1, bytes) : hint;
    const char *prefix = strchr(prefixes, tolower((unsigned char)*number.unit));
    const char *rest = number.unit + 1;
    if (!prefix || (*rest && strcasecmp(rest, "b") != 0 && strcasecmp(rest, "ib") != 0))
        return hint;
    return scale(&number, KIB(1) << 10 * (prefix - prefixes), bytes);
}

const char *parse_rate(const char *text, uint64_t *bytes_per_second)
{
    char size[40];
    size_t length = strlen(text);
    if (length > 2 && strcasecmp(text + length - 2, "/s") == 0)
        length -= 2;
    snprintf(size, sizeof(size), "%.*s", (int)length, text);
    if (length >= sizeof(size) || parse_size(size, bytes_per_second))
        return "write bytes a second, such as 1GB/s";
    return NULL;
}

const char *parse_duration(const char *text, uint64_t *ns)
{
    static const struct {
        const char *name;
        uint64_t ns;
    } units[] = {
        {"ns", 1},
        {"us", MICROSECONDS(1)},
        {"µs", MICROSECONDS(1)},
        {"ms", MILLISECONDS(1)},
        {"s", SECONDS(1)},
        {"m", SECONDS(60)},
        {"min", SECONDS(60)},
        {"h", SECONDS(3600)},
        {"d", SECONDS(86400)},
    };
    struct decimal number;
    if (read_decimal(text, &number)) {
        if (number.digits == 0 && !*number.unit)
            return scale(&number, 1, ns);
        for (size_t i = 0; i < COUNT_OF(units); i++)
            if (strcasecmp(number.unit, units[i].name) == 0)
                return scale(&number, units[i].ns, ns);
    }
    return "write a number and a unit, such as 4us, 10ms or 30s";
}

const char *parse_percent_hundredths(const char *text, uint64_t *hundredths)
{
    struct decimal number;
    if (!read_decimal(text, &number) || (*number.unit && strcmp(number.unit, "%") != 0))
        return "write a percentage, such as 5%";
    return scale(&number, 100, hundredths);
}

struct size_text format_size(uint64_t bytes)
{
    static const char *const names[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double value = (double)bytes;
    size_t unit = 0;
    for (; value >= 1024; unit++)
        value /= 1024;
    struct size_text result;
    int decimals = unit > 0 && value < 100;
    snprintf(result.text, sizeof(result.text), "%.*f %s", decimals, value, names[unit]);
    return result;
}
