/* The connection to the host, which is made again whenever it breaks. */
#pragma once

#include "base/loop.h"
#include "proto/export.h"

/* These wait for the host's answer. They log and return NULL or false on failure. */
struct channel *link_open(struct loop *loop, const char *host, struct export_greeting greeting,
                          struct export_welcome *welcome);
bool link_forget(const char *host, struct export_greeting greeting, struct export_welcome *welcome);

void link_ring(void);
