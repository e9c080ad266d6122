/* A connection that has not yet said what it wants, or that waits for its one answer. */
#pragma once

#include <sys/socket.h>

#include "host/host.h"

struct caller {
    TAILQ_ENTRY(caller) link;
    struct host *host;
    struct watch watch;
    struct timer deadline;
    struct ucred credentials;
    bool is_trusted;   /* the socket's mode let it in, or it runs as we do */
    bool is_neighbour; /* it, or the guest that it came through, reached the abstract socket */
    bool is_draining;
    struct vault_drain drain;
    void (*on_end)(void *context); /* set while its answer is being prepared */
    void *context;
};

/* Takes over the socket. `on_message` gets the caller's watch. To keep their number bounded, this
 * may close another caller. */
struct caller *caller_add(struct host *host, int socket, struct ucred credentials,
                          void (*on_message)(struct watch *watch, uint32_t events));
bool caller_is_operator(const struct caller *caller);
bool caller_has_spoken(const struct caller *caller);
/* Lifts its deadline. `on_end` is called when it is closed, for whatever reason. */
void caller_keep(struct caller *caller, void (*on_end)(void *context), void *context);
void caller_close(struct caller *caller);
/* Closes and counts it. */
void caller_refuse(struct caller *caller);
/* Frees the caller and returns its socket. */
int caller_release(struct caller *caller);
/* Closes a silent caller, if there is one. */
void callers_make_way(struct host *host);
