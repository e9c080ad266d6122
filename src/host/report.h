/* The host's statistics, as `stat --json` prints them. */
#pragma once

#include "host/guest.h"
#include "service/json_values.h"

json_t *report_host(struct host *host);
/* The guests that would lose pages if this blade were declared lost, or an "error". */
json_t *report_loss(struct host *host, const char *uri);
void report_departure(const struct guest *guest);
void report_unmanaged(struct host *host, const char *name, pid_t pid, const char *reason);
