/* What is wrong with the guests and the host, for `stat`. */
#pragma once

#include "host/guest.h"

/* Adds how the guest is faring to its statistics. */
void alarms_describe_guest(const struct guest *guest, json_t *stats);
/* Adds to the host's statistics, after the vault has. */
void alarms_describe(struct host *host, json_t *stats);
