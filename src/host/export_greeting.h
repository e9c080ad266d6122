/* Apart from export.h for the listener, whose <grp.h> has a struct group of its own. */
#pragma once

#include "host/listener.h"
#include "proto/export.h"

/* Answers the caller, and closes or takes over its socket. */
void export_greet(struct caller *caller, struct export_greeting *greeting, size_t length,
                  int channel_fd);
