/* The listening socket, and the clients' connections. */
#pragma once

#include "base/loop.h"
#include "export/options.h"

/* These log and return false on failure. The first changes nothing. */
bool server_can_open(const struct export_options *options);
bool server_open(struct loop *loop, const struct export_options *options, const char *name);
void server_close(void);

/* Lets every client go on, since the device has finished something. */
void server_advance(void);
/* Whether anything has arrived or left since the last call. */
bool server_was_active(void);
