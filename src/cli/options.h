/* The one table of options, which flags, config files and --help all follow. */
#pragma once

#include "base/util.h"

/* A command takes the options of one or more scopes. */
enum scope {
    FOR_GUEST = 1 << 0,
    FOR_HOST_DAEMON = 1 << 1, /* what `run` decides for its private host */
    FOR_HOST = 1 << 2,
    FOR_BLADE_DAEMON = 1 << 3, /* what a host decides for its embedded blade */
    FOR_POOL = 1 << 4,
    FOR_CONFIG = 1 << 5,
    FOR_STAT = 1 << 6,
    FOR_SET = 1 << 7,
    FOR_DRAIN = 1 << 8,
    FOR_TOP = 1 << 9,
    FOR_DOCTOR = 1 << 10,
    FOR_KEYGEN = 1 << 11,
};

struct option;

/* Stores `text` in `field`. Returns NULL, or a phrase that says what is wrong. */
typedef const char *option_reader(const struct option *option, const char *text, void *field);

struct option {
    const char *name;
    const char *value_name; /* NULL: a switch */
    const char *help;       /* NULL: for memblade's own use */
    unsigned scopes;
    option_reader *read;
    size_t offset; /* in struct settings */
    uint64_t least;
    uint64_t most; /* 0: no limit */
    bool zero_allowed;
    size_t repeats; /* if not 0, the field is an array of this many strings */
    size_t count_offset;
};

/* Ends with an entry that has no name. */
extern const struct option option_table[];

const struct option *option_find(const char *name, unsigned scopes);
const char *option_nearest(const char *name, unsigned scopes);
