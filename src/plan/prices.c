#include "plan/prices.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "service/ini_file.h"

#define DIMM_SECTION "dimm-prices"
#define DIGITS "0123456789"

struct range {
    double low, high;
    bool whole;
};

static const struct range money = {0, 1e12, false};
static const struct range watts = {0, 1e5, false};
static const struct range some = {1, 4096, true};

#define AT(member) offsetof(struct prices, member)
#define RANGE(...) (&(const struct range){__VA_ARGS__})

/* The report gives no prices. These are round guesses, in dollars, for a two-socket server. */
static const struct setting {
    const char *section;
    const char *key;
    size_t offset;
    const struct range *range;
    double assumed;
    const char *help;
} settings[] = {
    {"file", "version", AT(version), RANGE(1, 1, true), 1, "of this file's format"},
    {"server", "cpus", AT(cpus), &some, 2, "sockets"},
    {"server", "cpu-price", AT(cpu_price), &money, 2500, "each, without its memory channels"},
    {"server", "cpu-watts", AT(cpu_watts), &watts, 200, "each; all watts are average draw"},
    {"server", "board-price", AT(board_price), RANGE(0.01, 1e12, false), 2000,
     "with chassis, power supplies and network"},
    {"server", "board-watts", AT(board_watts), &watts, 80, "with fans"},
    {"server", "disks", AT(disks), RANGE(0, 4096, true), 2, "in each server"},
    {"server", "disk-price", AT(disk_price), &money, 250, "each"},
    {"server", "disk-watts", AT(disk_watts), &watts, 8, "each"},
    {"memory", "min-channels-per-cpu", AT(min_channels_per_cpu), &some, 4, "the cheapest CPU's"},
    {"memory", "max-channels-per-cpu", AT(max_channels_per_cpu), &some, 8, "the dearest CPU's"},
    {"memory", "channel-price", AT(channel_price), &money, 150, "what one adds to CPU and board"},
    {"memory", "max-dimms-per-channel", AT(max_dimms_per_channel), &some, 2, "slots on a channel"},
    {"memory", "slot-price", AT(slot_price), &money, 15, "what one adds to the board"},
    {"memory", "dimm-watts", AT(dimm_watts), &watts, 5, "each, in a server or a blade"},
    {"blade", "price", AT(blade_price), &money, 12000, "with controller and slots, without DIMMs"},
    {"blade", "watts", AT(blade_watts), &watts, 200, "without DIMMs"},
    {"blade", "servers", AT(blade_servers), &some, 8, "how many share one blade"},
    {"blade", "slots", AT(blade_slots), &some, 256, "for DIMMs"},
    {"blade", "link-price", AT(link_price), &money, 300, "each server's adapter and cable"},
    {"blade", "link-watts", AT(link_watts), &watts, 15, "each server's adapter"},
    {"power", "years", AT(years), RANGE(0.1, 50, false), 3, "of ownership"},
    {"power", "kwh-price", AT(kwh_price), RANGE(0, 1e6, false), 0.12, "a kilowatt-hour"},
    {"power", "pue", AT(pue), RANGE(1, 10, false), 1.5, "the site's power over the equipment's"},
};

static const struct dimm assumed_dimms[] = {
    {GIB(16), 70}, {GIB(32), 130}, {GIB(64), 280}, {GIB(128), 900}, {GIB(256), 2800},
};

static double *field(struct prices *prices, const struct setting *setting)
{
    return (double *)((char *)prices + setting->offset);
}

void prices_assume(struct prices *prices)
{
    *prices = (struct prices){.dimm_count = COUNT_OF(assumed_dimms)};
    memcpy(prices->dimms, assumed_dimms, sizeof(assumed_dimms));
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        *field(prices, &settings[i]) = settings[i].assumed;
}

struct amount_text {
    char text[48];
};

/* As parse_amount() takes it: no exponent, and never three decimals. */
static struct amount_text format_amount(double amount)
{
    struct amount_text out;
    snprintf(out.text, sizeof(out.text), "%.10f", amount);
    size_t point = strcspn(out.text, "."),
           decimals = out.text[point] ? strlen(out.text) - point - 1 : 0;
    while (decimals > 0 && out.text[point + decimals] == '0')
        decimals--;
    out.text[decimals ? point + 1 + decimals + (decimals == 3) : point] = '\0';
    return out;
}

void prices_write(FILE *out, const struct prices *prices)
{
    struct prices values = *prices;
    const char *section = "";
    fputs("# Prices for `memblade plan --prices FILE`, all in one currency.\n"
          "# The defaults are ASSUMPTIONS, not quotes. Replace them with your own.\n",
          out);
    for (const struct setting *s = settings; s < settings + COUNT_OF(settings); s++) {
        if (strcmp(section, s->section) != 0)
            fprintf(out, "\n[%s]\n", section = s->section);
        int width = fprintf(out, "%s = %s", s->key, format_amount(*field(&values, s)).text);
        fprintf(out, "%*s # %s\n", width < 27 ? 27 - width : 0, "", s->help);
    }
    fputs("\n# SIZE = PRICE. Only the sizes listed here are bought.\n[" DIMM_SECTION "]\n", out);
    for (size_t i = 0; i < prices->dimm_count; i++)
        fprintf(out, "%.12gG = %s\n", (double)prices->dimms[i].bytes / (double)GIB(1),
                format_amount(prices->dimms[i].price).text);
}

const char *parse_amount(const char *text, double *amount)
{
    text += *text == '$' || *text == '+';
    size_t whole = strspn(text, DIGITS);
    bool has_point = text[whole] == '.';
    size_t decimals = has_point ? strspn(text + whole + 1, DIGITS) : 0;
    if (*text == '-')
        return "cannot be negative";
    if (whole + decimals > 0 && strchr(text, ','))
        return "is ambiguous: leave out thousands separators, and write decimals with a point";
    if (whole + decimals == 0 || text[whole + has_point + decimals])
        return "is not a number: write digits alone, such as 1200 or 0.12";
    if (decimals == 3 && whole >= 1 && whole <= 3 && *text != '0')
        return "is ambiguous: leave out the point if it marks thousands, or add a 0 at the end";
    *amount = strtod(text, NULL);
    return NULL;
}

struct reader {
    const char *path;
    struct prices *prices;
    unsigned lines[COUNT_OF(settings)]; /* where each was set, or 0 */
    unsigned dimm_lines[PLAN_MAX_DIMM_SIZES];
    size_t dimm_count;
};

static bool read_value(const struct reader *reader, const struct ini_entry *entry,
                       const struct range *range, double *value)
{
    const char *problem = parse_amount(entry->value, value);
    if (problem)
        log_error("%s:%u: %s = '%s' %s", reader->path, entry->line, entry->key, entry->value,
                  problem);
    else if (*value < range->low || *value > range->high || (range->whole && fmod(*value, 1) != 0))
        log_error("%s:%u: %s = '%s' must be a %snumber from %.13g to %.13g", reader->path,
                  entry->line, entry->key, entry->value, range->whole ? "whole " : "", range->low,
                  range->high);
    else
        return true;
    return false;
}

static bool refuse_repeat(const struct reader *reader, const struct ini_entry *entry,
                          unsigned first)
{
    log_error("%s:%u: '%s' is already set on line %u; keep one", reader->path, entry->line,
              entry->key, first);
    return false;
}

/* In a key, the space of "64 GB" has become a hyphen. */
static bool parse_dimm_size(const char *key, uint64_t *bytes)
{
    char *size = must_format("%s", key);
    char *hyphen = strchr(size, '-');
    if (hyphen)
        *hyphen = ' ';
    bool good = !parse_size(size, bytes) && *bytes >= MIB(64);
    free(size);
    return good;
}

static bool read_dimm(struct reader *reader, const struct ini_entry *entry)
{
    struct dimm dimm;
    if (!parse_dimm_size(entry->key, &dimm.bytes)) {
        log_error("%s:%u: '%s' is not a DIMM's size; write it with its unit, as in '64G = 280'",
                  reader->path, entry->line, entry->key);
        return false;
    }
    for (size_t i = 0; i < reader->dimm_count; i++)
        if (reader->prices->dimms[i].bytes == dimm.bytes)
            return refuse_repeat(reader, entry, reader->dimm_lines[i]);
    if (reader->dimm_count == PLAN_MAX_DIMM_SIZES) {
        log_error("%s:%u: list at most %d sizes", reader->path, entry->line, PLAN_MAX_DIMM_SIZES);
        return false;
    }
    if (!read_value(reader, entry, &money, &dimm.price))
        return false;
    reader->dimm_lines[reader->dimm_count] = entry->line;
    reader->prices->dimms[reader->dimm_count++] = dimm;
    reader->prices->dimm_count = reader->dimm_count;
    return true;
}

static bool refuse_key(const struct reader *reader, const struct ini_entry *entry)
{
    const char *known[COUNT_OF(settings)];
    size_t count = 0;
    for (const struct setting *s = settings; s < settings + COUNT_OF(settings); s++) {
        if (strcmp(s->key, entry->key) == 0) {
            log_error("%s:%u: '%s' belongs under [%s]", reader->path, entry->line, s->key,
                      s->section);
            return false;
        }
        if (strcmp(s->section, entry->section) == 0)
            known[count++] = s->key;
    }
    if (count)
        ini_file_refuse_key(reader->path, entry, known, count);
    else
        log_error("%s:%u: '%s' is under an unknown section, [%s]; `memblade plan --print-prices` "
                  "shows the sections",
                  reader->path, entry->line, entry->key, entry->section);
    return false;
}

static bool read_entry(struct reader *reader, const struct ini_entry *entry)
{
    if (strcmp(entry->section, DIMM_SECTION) == 0)
        return read_dimm(reader, entry);
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        const struct setting *setting = &settings[i];
        if (strcmp(setting->section, entry->section) != 0 || strcmp(setting->key, entry->key) != 0)
            continue;
        if (reader->lines[i])
            return refuse_repeat(reader, entry, reader->lines[i]);
        reader->lines[i] = entry->line;
        return read_value(reader, entry, setting->range, field(reader->prices, setting));
    }
    return refuse_key(reader, entry);
}

static unsigned line_of(const struct reader *reader, size_t offset)
{
    size_t i = 0;
    while (settings[i].offset != offset)
        i++;
    return reader->lines[i];
}

static bool check_channels(const struct reader *reader)
{
    const struct prices *prices = reader->prices;
    if (prices->min_channels_per_cpu <= prices->max_channels_per_cpu)
        return true;
    log_error("%s:%u: min-channels-per-cpu (%g) is more than max-channels-per-cpu (%g)",
              reader->path,
              (unsigned)max_u64(line_of(reader, AT(min_channels_per_cpu)),
                                line_of(reader, AT(max_channels_per_cpu))),
              prices->min_channels_per_cpu, prices->max_channels_per_cpu);
    return false;
}

bool prices_read(const char *path, struct prices *prices, size_t *assumed)
{
    struct ini_file file;
    if (!ini_file_read(path, &file))
        return false;
    struct reader reader = {.path = path, .prices = prices};
    bool good = file.count > 0;
    if (!good)
        log_error("%s sets no prices; start from `memblade plan --print-prices`", path);
    for (size_t i = 0; i < file.count; i++)
        good &= read_entry(&reader, &file.entries[i]);
    ini_file_free(&file);

    *assumed = reader.dimm_count == 0;
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        *assumed += !reader.lines[i] && settings[i].offset != AT(version);
    return good && check_channels(&reader);
}
