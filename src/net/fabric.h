/* Links over libfabric's connected endpoints, and one-sided reads on them. */
#pragma once

#include "net/link.h"
#include "net/uri.h"
#include "proto/wire.h"

#define FABRIC_MAX_READS 64

struct fabric_listener;
struct fabric_region;

/* Loads libfabric. Returns NULL, or why this provider ("" for any) cannot be used. */
const char *wire_fabric_check(const char *provider);

/* Takes over the link. */
typedef void fabric_acceptor(void *user, struct wire_link *link, const char *address);

/* Logs and returns NULL on failure. */
struct fabric_listener *wire_fabric_listen(struct loop *loop, const struct wire_uri *uri,
                                           fabric_acceptor *accepted, void *user);
void wire_fabric_stop_listening(struct fabric_listener *listener);
/* `host` is numeric. Returns NULL and sets errno on failure. */
struct wire_link *wire_fabric_connect(struct loop *loop, const struct wire_uri *uri,
                                      const char *host);

/* Lets this link's peer, and no other, read the memory. NULL if that is not possible. Regions are
 * hidden again before their link is closed. */
struct fabric_region *wire_fabric_expose(struct wire_link *link, void *memory, size_t length,
                                         struct wire_window *window);
void wire_fabric_hide(struct fabric_region *region);

/* A page's worth of the peer's memory, and the word that says whether it is still current. */
struct fabric_read {
    struct wire_remote remote;
    /* `stored` lasts until the call returns. Never called once the link has failed or closed. */
    void (*done)(struct fabric_read *read, uint64_t slot_word, const void *stored);
};

/* False if it cannot start now. */
bool wire_fabric_read(struct wire_link *link, struct fabric_read *read);
