#pragma once

#include "base/util.h"

struct export_options {
    const char *host;
    const char *listen;
    uint64_t size_bytes;
    const char *name; /* NULL: the whole path of `listen` */
    const char *share;
    const char *socket_group;
    bool forget;
    const char *user; /* with `forget`: whose export; NULL for the caller's */
};

/* Serves until SIGTERM or SIGINT, or forgets. Returns the exit status. */
int export_main(const struct export_options *options);
