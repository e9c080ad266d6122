/* What memblade saves this machine, net of what it costs. */
#pragma once

#include "host/host.h"

/* Adds "net_saved_bytes" and its parts to the host's statistics. */
void savings_describe(struct host *host, json_t *stats);
/* Call often, so that a forked child's inheritance is known. */
void savings_note_holds(struct guest *guest);
