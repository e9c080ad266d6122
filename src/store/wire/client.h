/* The store that talks to a memblade blade, as its own files see it. */
#pragma once

#include "base/id_index.h"
#include "store/store.h"
#include "store/wire/dial.h"

TAILQ_HEAD(wire_queue, store_request);

/* One connection. The blade answers its requests in order. */
struct lane {
    struct wire_client *client;
    struct wire_stream *stream;
    int placeholder; /* or -1 */
    bool is_welcome;
    struct wire_queue unsent;
    struct wire_queue sent;
    uint64_t sent_count;
    uint64_t answered_count;
    uint64_t received_at_tick;
    uint32_t silent_ticks;
};

struct lent_arena {
    uint64_t group;
    int fd;
    bool is_current; /* the blade has named it in this session */
};

struct wire_client {
    struct store store;
    struct wire_route route;
    struct wire_hello hello;
    struct wire_welcome welcome;
    struct lane writer;
    struct lane reader;
    struct wire_queue finished; /* their callbacks are due */
    struct timer finish;
    struct timer watchdog;
    struct timer retry;
    uint64_t timeout_ns;
    uint64_t backoff_ns;
    bool has_news; /* `changed` is due */
    bool is_calling_back;
    bool is_closed;
    uint16_t blade_features;
    char problem[WIRE_PROBLEM_BYTES];

    struct lent_arena *arenas;
    size_t arena_count;
    LIST_HEAD(, forgetting) forgettings;
    struct remote_reads *remote; /* NULL unless on a fabric */
};

/* store.c */
void client_finish(struct wire_client *client, struct store_request *request);
void client_fail(struct wire_client *client, struct store_request *request);
void client_announce(struct wire_client *client);
void client_note_status(struct wire_client *client, const struct wire_status *status);
void lane_enqueue(struct lane *lane, struct store_request *request);

/* session.c */
void session_start(struct wire_client *client);
/* Closes both lanes and fails their requests. */
void session_end(struct wire_client *client);
void session_arm_watchdog(struct wire_client *client);
/* Tells the blade that guests still need their pages. The session must end next. */
void session_take_leave(struct wire_client *client);

/* forget.c */
void forget_start(struct wire_client *client, struct store_request *request);
void forget_abandon_all(struct wire_client *client);

/* batch.c */
void lane_send_requests(struct lane *lane);
/* False if the message is not the answer to the oldest request. */
bool lane_take_results(struct lane *lane, const struct wire_header *header, const char *body);

/* arenas.c */
int arenas_find(const struct wire_client *client, uint64_t group);
void arenas_add(struct wire_client *client, uint64_t group, int fd);
void arenas_remove(struct wire_client *client, uint64_t group);
void arenas_mark_stale(struct wire_client *client);
void arenas_remove_stale(struct wire_client *client);

/* remote.c: gets served by one-sided reads. */
struct remote_reads *remote_open(struct wire_client *client);
/* Fails the reads under way and forgets every address, which dies with the connection. */
void remote_reset(struct remote_reads *remote);
void remote_close(struct remote_reads *remote);
/* NULL `address` forgets the key. */
void remote_note(struct remote_reads *remote, uint64_t group, uint64_t key,
                 const struct wire_remote *address);
/* False if the blade must be asked instead. */
bool remote_get(struct remote_reads *remote, struct store_request *request);
bool remote_is_waiting(const struct remote_reads *remote);
