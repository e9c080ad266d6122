/* The host's sockets. */
#pragma once

#include "host/caller.h"

/* Logs and returns false on failure. */
bool listeners_open(struct host *host);
void listeners_close(struct host *host);

/* For a guest that can no longer reach them: sends a new connection through `reply`, which the
 * guest made. Reading from that could block, so it cannot be the connection itself. A neighbour
 * also gets a socket with which to find the next host. */
void listeners_connect(struct host *host, int reply, uid_t user, bool is_neighbour);
