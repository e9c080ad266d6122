/* Every place that can hold pages sits behind this table: shm, TCP, libfabric, Redis, spill file.
 *
 * A store lives on one event loop and never blocks it. It connects in the background, reconnects
 * with back-off for ever, and reports changes through `changed`. Every request is safe to repeat,
 * and completes exactly once, from the loop and never inside store_submit(). A request that meets
 * a link that is down, or that times out, completes with -ENOTCONN; a put or drop may then have
 * happened or not, but takes no effect after a later request has completed.
 */
#pragma once

#include "base/loop.h"

#define STORE_BATCH_PAGES 64

enum store_verb {
    STORE_PUT,
    STORE_GET,
    STORE_DROP,
    STORE_CHECK, /* whether the items are still there, as far as that is known without reading */
    /* Drops all pages of the host whose id is the one item's key; -EBUSY if it is connected, and
     * -EPERM if we may not. Not for a spill file. */
    STORE_FORGET
};

struct store_item {
    uint64_t key;      /* chosen by the host, not 0, and never used for other content */
    uint64_t checksum; /* page_checksum() of the content; given with every verb */
    void *page;        /* put: source; get: destination. Valid until the request completes. */
    uint64_t place;    /* after a put or get: for arena_read(), or 0 */
    int status;        /* 0, -ENOSPC (put), -ENOENT or -EIO (get, check), -ENOTCONN */
};

struct store_request {
    enum store_verb verb;
    uint64_t group; /* the scope of deduplication and of direct reads; not 0 */
    bool dedup;     /* the same for every request of a group */
    uint32_t count;
    struct store_item items[STORE_BATCH_PAGES];
    void (*done)(struct store_request *request);
    bool is_hot; /* put: the pages have just been in use, and may be back in a moment */

    /* The store's own, while it holds the request. */
    TAILQ_ENTRY(store_request) link;
    uint64_t scratch[4];
};

static inline void store_settle(struct store_request *request, int status)
{
    for (uint32_t i = 0; i < request->count; i++)
        request->items[i].status = status;
}

struct store_status {
    bool up;
    uint64_t incarnation;    /* not 0 once known; differs when the store has lost its pages */
    uint64_t pool;           /* if not 0, the same under every tenant of one blade */
    uint64_t capacity_bytes; /* of the whole store */
    uint64_t grant_bytes;    /* what this host may use now; below used_bytes: move pages away */
    uint64_t used_bytes;     /* charged against the grant */
    uint64_t room_bytes;     /* what this host could add before puts fail */
    const char *problem;     /* cause and fix, for people; NULL while all is well */
};

struct store;

struct store_ops {
    void (*submit)(struct store *store, struct store_request *request);
    /* A read-only descriptor, owned by the store, of the arena that holds `group`'s places; or
     * -1. It is known by the time a request has returned a place. May be NULL. */
    int (*arena)(struct store *store, uint64_t group);
    /* Completes what is outstanding with -ENOTCONN, then frees the store. */
    void (*close)(struct store *store);
};

struct store {
    const struct store_ops *ops;
    struct store_status status;
    void (*changed)(struct store *store); /* `up`, `incarnation` or `grant_bytes`; may be NULL */
    void *owner;
    bool verifies_gets; /* a get succeeds only if the page, where it now is, has its checksum */
    bool guests_remain; /* set before closing, so that a blade can be told */
    bool holds_nothing; /* set before closing, which may then step the loop to leave no trace */
};

struct store_options {
    const char *uri; /* shm:, tcp://, ofi://, redis://, or spill:FILE */
    struct loop *loop;
    uint64_t host_id;      /* the host's lasting identity */
    const char *host_name; /* for people */
    const char *key_file;  /* may be NULL */
    bool insecure;
    uint64_t min_bytes; /* what the host asks to be guaranteed */
    uint64_t max_bytes; /* 0: no ceiling */
    uint32_t weight;
    uint64_t timeout_ns; /* 0: the default */
    bool holds_nothing;  /* the host needs no page that it stored before */
    bool has_new_state;  /* so `holds_nothing` may only mean that it has the wrong state folder */
};

/* Logs the cause and returns NULL if the options can never work. Copies what it keeps. */
struct store *store_open(const struct store_options *options);
/* The one gate: checks the request, then hands it to the back end. */
void store_submit(struct store *store, struct store_request *request);
void store_close(struct store *store);
/* A URI without its password, fit for logs. The caller frees it. */
char *store_name(const char *uri);

struct store *wire_store_open(const struct store_options *options); /* shm:, tcp://, ofi:// */
struct store *redis_store_open(const struct store_options *options);
struct store *spill_store_open(const struct store_options *options);
