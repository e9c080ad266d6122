/* A benchmark's flags and --help, from one table, for service/option.h to read. A value's initial
 * content is its default. */
#pragma once

#include <jansson.h>

#include "service/option_values.h"

enum flag_kind {
    FLAG_SWITCH,   /* bool */
    FLAG_COUNT,    /* uint64_t */
    FLAG_SIZE,     /* uint64_t, bytes */
    FLAG_DURATION, /* uint64_t, nanoseconds */
    FLAG_FRACTION, /* double, from 0 to 1 */
    FLAG_TEXT,     /* const char * */
    FLAG_CHOICE,   /* const char *, one of `choices` */
};

/* A table of these ends in {0}. */
struct flag {
    const char *name; /* without the dashes */
    enum flag_kind kind;
    void *value;
    const char *help;
    uint64_t min, max;   /* for counts, sizes and durations; a `max` of 0 is no limit */
    const char *choices; /* "lz4|none" */
};

/* These spare a table the members that it does not need. */
#define FLAG(n, k, v, h) FLAG_RANGE(n, k, v, h, 0, 0)
#define FLAG_RANGE(n, k, v, h, low, high) ((struct flag){n, k, v, h, low, high, NULL})
#define FLAG_ONE_OF(n, v, h, list) ((struct flag){n, FLAG_CHOICE, v, h, 0, 0, list})

/* `command` is what follows "memblade bench". Exits after --help, and on bad input. */
void flags_read(int argc, char **argv, const char *command, const char *about,
                const struct flag *flags);
/* The values as they are now, for the results. */
json_t *flags_describe(const struct flag *flags);

/* Splits the comma-separated value of --`name`, and returns how many numbers of `kind` it held. */
size_t flags_split_numbers(const char *name, const char *text, enum flag_kind kind,
                           uint64_t *numbers, size_t room);
/* Exits unless every word in the value of --`name` is one of `choices`. */
void flags_check_words(const char *name, const char *text, const char *choices);

_Noreturn void usage_error(const char *format, ...) PRINTF_LIKE(1);
