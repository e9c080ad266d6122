/* Flags and config files, read through one table of options. */
#pragma once

#include "blade/blade.h"
#include "host/options.h"

struct guest_options {
    const char *host; /* NULL: start a private one */
    const char *name;
    const char *share;
    bool no_share;
    uint64_t min_bytes;
    uint64_t max_bytes; /* 0: no ceiling */
    const char *stats;
    char **command;
    char **host_arguments; /* the host and blade options given, as "--name=value"; ends in NULL */
};

struct settings {
    struct guest_options guest;
    struct host_options host;
    struct blade_options blade;
};

/* `argv[0]` is the command's name. Handles --help. On bad input it says why and exits: 125 for
 * `run`, otherwise 2. Applies defaults, and refuses options that contradict each other. */
void settings_read(int argc, char **argv, struct settings *settings);
