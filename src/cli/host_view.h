/* The parts of a host's statistics that both `stat` and `top` show. */
#pragma once

#include <jansson.h>
#include <stdio.h>

void host_view_summary(FILE *out, const json_t *host);
/* Returns how many there are. */
size_t host_view_alarms(FILE *out, const json_t *host);
/* Alarms, and processes that could not be managed. */
void host_view_troubles(FILE *out, const json_t *host);
void host_view_blades(FILE *out, const json_t *host, size_t width);
