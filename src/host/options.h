#pragma once

#include "proto/policy.h"

#define HOST_MAX_BLADES 16
#define HOST_MAX_RULES 64
#define HOST_MAX_COPIES 3
#define HOST_MIN_LOCAL MIB(1)
#define HOST_MOST_LOCAL (1ULL << 50)
#define LOCAL_AUTO UINT64_MAX

struct keep_free {
    bool is_given;
    uint64_t bytes;
    uint64_t hundredths; /* of a percent */
};

struct host_options {
    const char *listen;
    uint64_t local_bytes; /* or LOCAL_AUTO */
    struct keep_free keep_free;
    uint64_t slowdown; /* as in proto/annex.h */
    uint64_t user_max_weight;
    enum policy policy;
    uint64_t scan_cpu_percent; /* of one core, for all scanners together; default 20 */
    const char *socket_group;  /* a Unix group whose members may connect, besides our own user */
    const char *allow[HOST_MAX_RULES]; /* "GROUP=USER,@UNIXGROUP,...": who may join GROUP */
    size_t allow_count;
    const char *state_dir; /* default: a folder in /dev/shm named after the socket */
    const char *metrics;
    bool no_priority;

    const char *blades[HOST_MAX_BLADES];
    size_t blade_count;
    uint64_t copies; /* default 1 */
    const char *spill;
    const char *key_file;
    bool insecure;
    const char *host_name; /* what blades call this host; default: the machine's name */
    uint64_t blade_min_bytes;
    uint64_t blade_max_bytes;        /* 0: no ceiling */
    uint64_t blade_weight;           /* default 1 */
    uint64_t blade_timeout_ns;       /* 0: the store's default */
    char **embedded_blade_arguments; /* the blade options given, as "--name=value"; ends in NULL */

    bool is_private; /* started by `run`, which passes the listener as descriptor 3 */
};

struct host;

/* Serves until SIGTERM or SIGINT, and calls `reload` on SIGHUP. Returns the exit status. */
int host_main(const struct host_options *options, void (*reload)(struct host *host));
/* Applies those of the `fresh` options that need no restart, and keeps no pointer into them.
 * Returns NULL, or why it has changed nothing. */
const char *host_reconfigure(struct host *host, const struct host_options *fresh);
