/* Real hosts and blades, started and read through the command line as a user would. */
#pragma once

#include "harness/child.h"

struct daemon {
    struct child *child;
    char *address;  /* a host's socket, or a blade's URI */
    char *key_file; /* a network blade's, or NULL */
    bool is_blade;
    char *log;
    unsigned state_change;
};

/* These return once `stat` answers. `options` are further space-separated flags, such as
 * "--policy clock". `transport` is "shm", or "tcp" for TLS on loopback with a new key. */
struct daemon *daemon_start_blade(const char *transport, uint64_t capacity, const char *options);
/* With no `blade`, the host embeds one, and `options` may hold the blade's too. */
struct daemon *daemon_start_host(uint64_t local, const struct daemon *blade, const char *options);
/* For any other command line: `args` is all of it. `key_file` may be NULL. */
struct daemon *daemon_start(struct args *args, bool is_blade, const char *address,
                            const char *key_file);
json_t *daemon_stat(const struct daemon *daemon);
/* Stop guests, then hosts, then blades. Repeats its warnings. NULL is allowed. */
void daemon_stop(struct daemon *daemon);

/* Adds "memblade run --host SOCKET OPTIONS --", to be followed by the guest's command. Adds nothing
 * if `host` is NULL. */
void args_add_run(struct args *args, const struct daemon *host, const char *options);

/* A loopback TCP port that was free a moment ago. */
unsigned free_port(void);
