/* The blade's state, and the calls between the files that serve it. One thread runs them all. */
#pragma once

#include <jansson.h>

#include "blade/blade.h"
#include "blade/grants.h"
#include "blade/pool.h"
#include "blade/saved.h"
#include "net/stream.h"
#include "net/uri.h"

#define BLADE_MIN_CAPACITY MIB(1)
#define BLADE_MAX_HOSTS 4096
#define BLADE_COLD_AFTER_NS SECONDS(3)

enum refusal {
    REFUSED_AUTH,
    REFUSED_VERSION,
    REFUSED_MALFORMED,
    REFUSED_SILENT,
    REFUSED_CONNECTIONS,
    REFUSED_PERMISSION,
    REFUSAL_KINDS
};

struct known_host {
    TAILQ_ENTRY(known_host) link;
    struct account account;
    struct grant grant;
    struct connection *writer; /* NULL while absent */
    struct connection *reader;
    uint64_t session;
    uint64_t instance; /* tells a host that reconnects from another with its identity */
    uint64_t absent_since_ns;
    bool left_guests; /* it said so as it stopped */
    struct wire_status told;
    const char *shortage; /* why its last put failed although there seemed to be room */
};

/* What is known of a peer from the way it came. */
struct origin {
    enum wire_transport transport;
    char address[64];              /* for the log */
    char tenant[ARENA_NAME_BYTES]; /* empty until it has been established */
    bool is_operator;
};

struct connection {
    TAILQ_ENTRY(connection) link;
    struct server *server;
    struct wire_stream *stream;
    struct origin origin;
    enum wire_role role; /* 0 until it is welcome */
    struct known_host *host;
    uint64_t received_at_tick;
    uint32_t silent_ticks;

    /* Replies on their way over the emulated link. */
    STAILQ_HEAD(, delayed_reply) delayed;
    struct timer release;
    uint64_t link_free_ns;
};

struct room {
    uint64_t ceiling_bytes;       /* the most that can be stored, capacity aside */
    uint64_t trusted_up_to_bytes; /* past this, it is measured again at once */
    const char *cause;
    bool is_memory_tight;
    uint64_t measured_ns;
};

struct stop {
    bool is_asked;
    bool is_hurried; /* asked twice */
    bool has_failed;
    bool is_complete;
    struct timer timer;
    uint64_t pages_left;
    uint32_t ticks;
    uint32_t futile_ticks;
};

struct server {
    struct blade_options options;
    struct loop *loop;
    struct pool pool;
    struct wire_keys *keys;
    bool offers_direct_reads;
    bool is_embedded;
    struct saved_pool saved;
    struct room room;
    struct stop stop;

    struct listener *listeners[BLADE_MAX_LISTENERS];
    TAILQ_HEAD(, connection) connections; /* oldest first */
    size_t connection_count;
    TAILQ_HEAD(, known_host) hosts; /* oldest first */
    size_t host_count;

    uint64_t spare_bytes; /* what nobody wanted at the last division, */
    uint64_t added_bytes; /* and what has been put since */
    struct timer rebalance;
    struct timer tick;
    struct timer tidy;
    struct timer expiry;
    uint32_t ticks_left;

    uint64_t puts, gets, drops, full_refusals, checksum_errors, expired_hosts;
    uint64_t refused[REFUSAL_KINDS];
    uint64_t refusal_logged_ns[REFUSAL_KINDS];
    uint64_t full_logged_ns;
    uint64_t damage_logged_ns;
};

/* server.c. Opening logs and returns false if the options cannot work; close it either way. */
bool server_open(struct server *server, struct loop *loop, const struct blade_options *options);
void server_close(struct server *server);
void server_close_connections(struct server *server);

/* stop.c. Call it for each signal, and run the loop until `stop.is_complete`. */
void stop_ask(struct server *server);

/* room.c */
void room_refresh(struct server *server);
uint64_t room_bytes(const struct server *server);
/* Whether pages must take as little room as they can, and at once. */
bool room_is_short(const struct server *server);
/* What, other than its capacity, has left the blade no room; or NULL. */
const char *room_shortage(const struct server *server);

/* listener.c */
struct listener *listener_open(struct server *server, const char *text, const struct wire_uri *uri);
void listener_close(struct listener *listener);

/* connection.c. Closing or refusing frees the connection, and the other one of its session. */
void connection_accept(struct server *server, struct wire_link *link, const struct origin *origin);
void connection_close(struct connection *connection);
void connection_refuse(struct connection *connection, enum refusal kind, const char *format, ...)
    PRINTF_LIKE(3);
/* Closes the oldest connection that has not authenticated. False if there is none. */
bool connections_shed(struct server *server, const char *reason);
/* Refuses peers that have gone silent. True while any is being waited for. */
bool connections_tick(struct server *server);

/* greeting.c */
void greeting_handle(struct connection *connection, const struct wire_header *header,
                     const char *body);

/* reply.c: as wire_stream's calls, but over the emulated link, which carries `link_bytes`. */
void reply_commit(struct connection *connection, struct wire_header header, uint64_t link_bytes);
void reply_send(struct connection *connection, struct wire_header header, const void *body);
void reply_discard_delayed(struct connection *connection);
uint64_t link_delay_ns(const struct blade_options *options, uint64_t bytes);

/* batch.c */
void batch_handle(struct connection *connection, const struct wire_header *header,
                  const char *body);

/* direct.c: reads that need no blade CPU. */
/* Sends a shared-memory host the arena's descriptor, unless it has it. */
void direct_lend(struct known_host *host, struct keyspace *keyspace);
struct wire_remote direct_expose(struct known_host *host, struct keyspace *keyspace, uint32_t slot);
/* Undoes both. */
void direct_withdraw(struct known_host *host, struct keyspace *keyspace);

/* hosts.c */
struct known_host *hosts_find(const struct server *server, const char *tenant, uint64_t id);
struct known_host *hosts_add(struct server *server, const char *tenant, uint64_t id,
                             const char *name);
/* Drops the pages of a host that is absent, and frees it. */
void hosts_remove(struct server *server, struct known_host *host);
struct wire_status host_status(const struct server *server, const struct known_host *host);
struct put_rules host_put_rules(const struct server *server, const struct known_host *host);
void host_send_status(const struct server *server, struct known_host *host);
void hosts_divide(struct server *server);
/* Soon divides the capacity again, and tells the hosts that it affects. */
void hosts_rebalance(struct server *server);

/* upkeep.c: work that follows activity, and then stops. */
void upkeep_wake(struct server *server);
void upkeep_enforce_capacity(struct server *server);
void upkeep_schedule_expiry(struct server *server);

/* admin.c. A NULL tenant sees every host. */
json_t *admin_describe(struct server *server, const char *tenant);
void admin_handle(struct connection *connection, const struct wire_header *header,
                  const char *body);
/* NULL, or why the blade cannot have this capacity. The caller frees it. */
char *admin_check_capacity(const struct server *server, uint64_t bytes);
