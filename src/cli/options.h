/* The one table of options, which flags, config files and --help all follow. */
#pragma once

#include "service/option.h"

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
    FOR_EXPORT = 1 << 12,
};

/* Its offsets are in struct settings. */
extern const struct option option_table[];
