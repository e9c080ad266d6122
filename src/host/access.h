/* The --allow rules: which Unix users may join a share group. */
#pragma once

#include <sys/types.h>

#include "host/options.h"

enum access {
    ACCESS_NO_RULE, /* each user then has a group of that name to themselves */
    ACCESS_ALLOWED,
    ACCESS_DENIED,
};

/* `socket` is the user's connection, from which the kernel gives their Unix groups. */
enum access access_check(const struct host_options *options, const char *group, int socket);
