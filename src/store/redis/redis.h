/* Pages in Redis or Valkey, a single server or a Cluster. docs/redis.md describes the keys.
 *
 * Each node has two channels, since WAIT blocks its connection and must not hold up a fault.
 * Nothing is retried here except redirections: what cannot be done now fails with -ENOTCONN, and
 * the vault asks again.
 */
#pragma once

#include <hiredis/async.h>

#include "base/clock.h"
#include "net/lookup.h"
#include "store/store.h"

#define REDIS_SLOTS 16384
#define REDIS_MAX_NODES 1024
#define REDIS_TICK_NS MILLISECONDS(100)
#define REDIS_PROBLEM_BYTES 320
#define REDIS_EVICTS "its eviction policy could drop pages; set maxmemory-policy to noeviction"

struct redis_uri {
    char *host;
    int port;
    char *user;     /* may be NULL */
    char *password; /* may be NULL */
    unsigned database;
    unsigned least_replicas;
};

struct redis_channel {
    struct redis_node *node;
    const char *role;
    redisAsyncContext *context; /* NULL while closed */
    struct watch watch;
    bool is_ready;
    unsigned unanswered;
    unsigned silent_ticks;
};

struct redis_probe {
    bool is_out;
    bool is_refused;
    char problem[REDIS_PROBLEM_BYTES];
};

struct redis_node {
    struct redis *redis;
    char *host;
    int port;
    struct redis_channel reader;
    struct redis_channel writer;
    struct lookup *lookup;
    bool is_wanted; /* it is the one in the URI, or it serves slots, or we were sent to it */
    bool serves_slots;
    bool has_failed; /* its channels are to be closed */
    unsigned failures;
    char failure[REDIS_PROBLEM_BYTES]; /* why it was last closed; empty once it is back */
    uint64_t retry_ns;
    struct redis_probe reads;
    struct redis_probe writes;
    unsigned probe_number;
    bool warned_of_disk;

    /* From INFO. */
    bool in_cluster;
    bool evicts;
    unsigned replicas;
    uint64_t saved_at; /* its last snapshot, or else its start */
    uint64_t capacity_bytes;
    uint64_t used_bytes;
};

TAILQ_HEAD(redis_calls, redis_call);

struct redis {
    struct store store;
    struct loop *loop;
    struct redis_uri uri;
    char *name;
    uint64_t host_id;
    uint64_t timeout_ns;
    bool may_hold_pages;
    bool owns_markers; /* or else they may vouch for pages of another state folder */
    char problem[3 * REDIS_PROBLEM_BYTES];
    char complaint[REDIS_PROBLEM_BYTES];
    uint64_t complaint_ends_ns;
    uint64_t logged_ns;

    struct redis_node *nodes[REDIS_MAX_NODES]; /* the first is the one in the URI */
    size_t node_count;
    struct redis_node *owners[REDIS_SLOTS];
    bool has_map;
    bool map_is_stale;
    unsigned unserved_slots;
    size_t next_to_ask;
    bool evicts;

    struct timer tick; /* fast while alert, otherwise only to poll */
    bool is_alert;
    struct timer review;
    uint64_t polled_ns;
    struct redis_calls answered;
    struct timer delivery;
    struct redis_identity *identity;
    bool closing;
};

/* uri.c. Returns NULL, or what is wrong. */
const char *redis_uri_parse(const char *text, struct redis_uri *uri);
void redis_uri_free(struct redis_uri *uri);

/* channel.c */
void redis_channel_open(struct redis_channel *channel, const char *address);
void redis_channel_close(struct redis_channel *channel);
/* Returns whether `callback` will be called. It gets a NULL reply if the channel closes, and
 * must start with redis_answered(). */
bool redis_send(struct redis_channel *channel, redisCallbackFn *callback, void *data,
                const char *format, ...);
struct redis_channel *redis_answered(redisAsyncContext *context);

/* node.c */
struct redis_node *redis_node_at(struct redis *redis, const char *host, int port);
bool redis_node_is_ready(const struct redis_node *node);
void redis_node_greet(struct redis_channel *channel);
void redis_node_fail(struct redis_node *node, const char *format, ...) PRINTF_LIKE(2);
/* Closes it if it has failed, and connects if it is time to. */
void redis_node_tend(struct redis_node *node);
void redis_node_poll(struct redis_node *node);
void redis_node_free(struct redis_node *node);
unsigned redis_count_replicas(const char *info);

/* cluster.c */
unsigned redis_slot_of(const char *key);
void redis_ask_for_map(struct redis *redis);
/* For "MOVED" or "ASK", the node that it names; otherwise NULL. Learns from "MOVED". */
struct redis_node *redis_follow(struct redis_node *from, const char *error);

/* call.c */
void redis_calls_start(struct redis *redis);
void redis_call(struct redis *redis, struct store_request *request);
/* Completes it from the loop, with the statuses that it has: -ENOTCONN, unless they were set. */
void redis_refuse(struct redis *redis, struct store_request *request);
void redis_calls_close(struct redis *redis);

/* forget.c */
void redis_forget(struct redis *redis, struct store_request *request);

/* identity.c. Finds out, in the background, whether these are the servers that had our pages. */
void redis_identify(struct redis *redis);
void redis_identity_erase(struct redis *redis);

/* health.c */
/* "The server refuses `what`", with the error and what to do about it. */
void redis_explain(char text[REDIS_PROBLEM_BYTES], const char *what, const char *error);
/* Raises an alarm that passes after a few seconds. */
void redis_complain(struct redis *redis, const char *format, ...) PRINTF_LIKE(2);
bool redis_has_complaint(const struct redis *redis);
void redis_note_error(struct redis_node *node, const char *what, const char *error);
void redis_probe(struct redis_node *node);
/* What is most wrong, or NULL. */
const char *redis_find_problem(struct redis *redis);

/* store.c */
void redis_review_soon(struct redis *redis);
void redis_stay_alert(struct redis *redis);
void redis_come_up(struct redis *redis, uint64_t incarnation);
