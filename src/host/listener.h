/* The host's sockets, and connections that have not yet said what they want. */
#pragma once

#include <sys/socket.h>

#include "host/host.h"

struct caller {
    TAILQ_ENTRY(caller) link;
    struct host *host;
    struct watch watch;
    struct timer deadline;
    struct ucred credentials;
    bool is_trusted; /* the socket's mode let it in, or it runs as we do */
    bool is_draining;
    struct vault_drain drain;
};

/* Logs and returns false on failure. */
bool listeners_open(struct host *host);
void listeners_close(struct host *host);

bool caller_is_operator(const struct caller *caller);
void caller_close(struct caller *caller);
/* Frees the caller and returns its socket. */
int caller_release(struct caller *caller);
