/* Messages over a link, with or without TLS. A stream may be closed from any of its callbacks. */
#pragma once

#include "net/link.h"
#include "net/tls.h"
#include "proto/wire.h"

#define WIRE_BACKLOG_BYTES KIB(512)

struct wire_stream;

struct wire_handlers {
    /* `body` may be unaligned, and lasts until the call returns. */
    void (*message)(void *user, const struct wire_header *header, const char *body);
    /* Must close the stream. Besides a link's and TLS's errors: 0 at a clean end, -ENODATA inside
     * a message, -EMSGSIZE, and -ENOKEY if the peer began TLS and we have no keys. */
    void (*ended)(void *user, int error);
    /* May be NULL. The backlog is short: a chance to add messages, which then leave together. */
    void (*writable)(void *user);
};

struct wire_stream {
    struct wire_link *link;
    struct wire_tls *tls;  /* NULL while plain */
    size_t max_body;       /* the user's to raise */
    size_t delayed_bytes;  /* replies that the user holds back; they count as backlog */
    bool flushes_on_close; /* always on a server; a client's user may set it */
    uint64_t received;     /* bytes so far: a sign of life */

    struct loop *loop;
    struct wire_keys *keys;
    const struct wire_handlers *handlers;
    void *user;
    struct timer soon;
    struct wire_buffer early; /* the first bytes, which show whether the peer speaks TLS */
    struct wire_buffer in;
    struct wire_buffer out;
    struct wire_buffer sealed;
    bool is_server;
    bool may_receive;
    bool paused;
    bool busy;
    bool closed;
};

/* Takes over `link`. A client speaks TLS if it has `keys`; a server follows its peer, and stops
 * reading while its backlog is long. */
struct wire_stream *wire_stream_open(struct loop *loop, struct wire_link *link, bool is_server,
                                     struct wire_keys *keys, const struct wire_handlers *handlers,
                                     void *user);
/* Frees the stream. With `flushes_on_close`, it first sends what the link takes at once. */
void wire_stream_close(struct wire_stream *stream);

/* Queues a message. It leaves before the loop next sleeps. */
void wire_stream_send(struct wire_stream *stream, struct wire_header header, const void *body);
/* The same in two steps: room for a body, then the header that says how much was used. */
char *wire_stream_begin(struct wire_stream *stream, size_t max_length);
void wire_stream_commit(struct wire_stream *stream, struct wire_header header);

/* Makes `writable` run before the loop next sleeps. */
void wire_stream_wake(struct wire_stream *stream);
size_t wire_stream_backlog(const struct wire_stream *stream);
bool wire_stream_is_mid_message(const struct wire_stream *stream);
