#pragma once

#include "base/util.h"

#define BLADE_MAX_LISTENERS 8
#define BLADE_IDENTITY_FILE "blade-identity" /* in a folder that has a pool */
/* Set by a host for its own blade. Not an option, since that blade may be of another version. */
#define BLADE_EMBEDDED_VARIABLE "MEMBLADE_EMBEDDED"

struct blade_options {
    const char *listen[BLADE_MAX_LISTENERS];
    size_t listen_count;
    uint64_t capacity_bytes;
    bool compress;
    const char *backing;
    const char *state_dir; /* keeps one arena file for each group, so that they outlive us */
    uint64_t latency_ns;
    uint64_t bytes_per_second; /* 0: unlimited */
    const char *key_file;
    bool insecure;
    uint64_t expire_ns; /* 0: keep an absent host's pages for ever */
    uint64_t max_connections;
    const char *metrics;
    bool no_priority;
    bool quiet;
};

/* Serves until SIGTERM or SIGINT. Returns the exit status. */
int blade_main(const struct blade_options *options);
