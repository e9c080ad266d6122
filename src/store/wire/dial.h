/* Reaching a blade without blocking: its name, each of its addresses in turn, and the greeting. */
#pragma once

#include "net/lookup.h"
#include "net/stream.h"
#include "net/uri.h"

#define WIRE_DEFAULT_TIMEOUT SECONDS(5)
#define WIRE_PROBLEM_BYTES 320

struct wire_route {
    struct loop *loop;
    struct wire_uri uri;
    struct wire_keys *keys; /* NULL: in the clear */
    struct addresses addresses;
    size_t current;
    size_t untried;

    struct lookup *lookup;
    struct timer poll;
    void (*resolved)(void *user, const char *problem);
    void *user;
};

/* Logs and returns false if the address or the key can never work. */
bool wire_route_open(struct wire_route *route, struct loop *loop, const char *uri,
                     const char *key_file, bool insecure);
void wire_route_close(struct wire_route *route);

/* Finds the addresses afresh. `done` gets NULL or a problem, and may run before this returns. */
void wire_route_resolve(struct wire_route *route, void (*done)(void *user, const char *problem),
                        void *user);
void wire_route_stop_resolving(struct wire_route *route);
/* Moves on to the next address. False if none is left. */
bool wire_route_advance(struct wire_route *route);

/* Connects to the current address and queues the hello, whose magic and version it fills in.
 * Returns NULL and sets errno on failure. */
struct wire_stream *wire_route_dial(struct wire_route *route, struct wire_hello hello,
                                    const struct wire_handlers *handlers, void *user);

/* The cause and fix, for people, of an error that ended a stream. */
const char *wire_explain(int error);
