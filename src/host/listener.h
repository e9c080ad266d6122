/* The host's sockets, and connections that have not yet said what they want. */
#pragma once

#include <sys/socket.h>

#include "host/host.h"

struct peer {
    TAILQ_ENTRY(peer) link;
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

bool peer_is_operator(const struct peer *peer);
void peer_close(struct peer *peer);
/* Frees the peer and returns its socket. */
int peer_release(struct peer *peer);
