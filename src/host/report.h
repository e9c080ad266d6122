/* The host's statistics, as `stat --json` prints them. */
#pragma once

#include "host/guest.h"
#include "service/json_values.h"

json_t *report_host(struct host *host);
void report_departure(const struct guest *guest);
void report_unmanaged(struct host *host, const char *name, pid_t pid, const char *reason);
