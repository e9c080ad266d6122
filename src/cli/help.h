#pragma once

#include <stdio.h>

#include "base/util.h"

struct command_help {
    const char *name;
    unsigned scopes; /* 0: it reads its own options */
    const char *summary;
    const char *usage;
    const char *details;
    const char *examples;
};

/* NULL if there is no such command. */
const struct command_help *help_find(const char *name);
const char *help_nearest_command(const char *name);
void help_print_commands(FILE *out);
void help_print(const struct command_help *command);
