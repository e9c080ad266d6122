/* A connection's life, and the refusals that end it. */
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "blade/server.h"

/* Ticks are counted, not seconds, so that a blade that was itself stopped blames nobody. */
#define SILENT_TICKS 10

static void destroy(struct connection *connection)
{
    struct server *server = connection->server;
    reply_discard_delayed(connection);
    wire_stream_close(connection->stream);
    TAILQ_REMOVE(&server->connections, connection, link);
    server->connection_count--;
    free(connection);
}

static void end_session(struct server *server, struct known_host *host)
{
    struct connection *writer = host->writer;
    struct connection *reader = host->reader;
    host->writer = host->reader = NULL;
    struct keyspace *keyspace;
    LIST_FOREACH (keyspace, &host->account.keyspaces, link)
        direct_withdraw(host, keyspace);
    destroy(writer);
    if (reader)
        destroy(reader);
    log_info("host %s (%016" PRIx64 ") left, with %" PRIu64 " pages here", host->account.name,
             host->account.id, host->account.pages);
    host->grant.min_bytes = 0;
    host->absent_since_ns = now_ns();
    hosts_rebalance(server);
    upkeep_schedule_expiry(server);
}

void connection_close(struct connection *connection)
{
    if (connection->host)
        end_session(connection->server, connection->host);
    else
        destroy(connection);
}

void connection_refuse(struct connection *connection, enum refusal kind, const char *format, ...)
{
    struct server *server = connection->server;
    char text[WIRE_MAX_GREETING];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    /* A flood is counted in full, but logged only now and then. */
    bool is_due = log_is_due(&server->refusal_logged_ns[kind]);
    if (++server->refused[kind] <= 10 || is_due)
        log_warning("refused %s: %s", connection->origin.address, text);
    struct wire_header header = {.type = WIRE_REFUSAL, .length = (uint32_t)strlen(text)};
    wire_stream_send(connection->stream, header, text);
    connection_close(connection);
}

static void on_message(void *user, const struct wire_header *header, const char *body)
{
    struct connection *connection = user;
    connection->silent_ticks = 0;
    if (connection->host && header->type == WIRE_LEAVING)
        connection->host->left_guests = true;
    else if (connection->host)
        batch_handle(connection, header, body);
    else if (connection->role == WIRE_ADMIN)
        admin_handle(connection, header, body);
    else
        greeting_handle(connection, header, body);
}

static void on_ended(void *user, int error)
{
    struct connection *connection = user;
    if (error == -EKEYREJECTED)
        connection_refuse(connection, REFUSED_AUTH, "it does not have one of this blade's keys");
    else if (error == -ENOKEY)
        connection_refuse(connection, REFUSED_AUTH,
                          "the blade has no keys: give it --key-file, or pass --insecure here");
    else if (error == -EBADMSG)
        connection_refuse(connection, REFUSED_MALFORMED, "a TLS record was altered");
    else if (error == -EMSGSIZE)
        connection_refuse(connection, REFUSED_MALFORMED, "oversized message, or another protocol");
    else if (error == -ENODATA)
        connection_refuse(connection, REFUSED_MALFORMED, "truncated message");
    else
        connection_close(connection);
}

static void on_turn(void *user)
{
    const struct connection *connection = user;
    if (!connection->server->tick.active && wire_stream_is_mid_message(connection->stream))
        upkeep_wake(connection->server);
}

/* The oldest stranger gives way, so that idle strangers cannot keep hosts out. */
bool connections_shed(struct server *server, const char *reason)
{
    struct connection *connection;
    TAILQ_FOREACH (connection, &server->connections, link)
        if (!connection->role)
            break;
    if (!connection)
        return false;
    connection_refuse(connection, REFUSED_CONNECTIONS, "%s", reason);
    return true;
}

void connection_accept(struct server *server, struct wire_link *link, const struct origin *origin)
{
    static const struct wire_handlers handlers = {on_message, on_ended, on_turn};
    struct connection *connection = must_allocate(1, sizeof(*connection));
    connection->server = server;
    connection->origin = *origin;
    STAILQ_INIT(&connection->delayed);
    struct wire_keys *keys = origin->transport == WIRE_SHM ? NULL : server->keys;
    connection->stream = wire_stream_open(server->loop, link, true, keys, &handlers, connection);
    TAILQ_INSERT_TAIL(&server->connections, connection, link);
    if (++server->connection_count > server->options.max_connections) {
        char *reason = must_format("the blade has its limit of %" PRIu64
                                   " connections: raise --max-connections",
                                   server->options.max_connections);
        connections_shed(server, reason);
        free(reason);
    }
    upkeep_wake(server);
}

/* A host may be idle for ever between messages. Anybody else has a few seconds for each. */
static bool is_awaited(struct connection *connection)
{
    if (!connection->host)
        return true;
    bool progressed = connection->stream->received != connection->received_at_tick;
    connection->received_at_tick = connection->stream->received;
    if (progressed)
        connection->silent_ticks = 0;
    return wire_stream_is_mid_message(connection->stream);
}

static struct connection *find_silent(const struct server *server)
{
    struct connection *connection;
    TAILQ_FOREACH (connection, &server->connections, link)
        if (connection->silent_ticks > SILENT_TICKS)
            break;
    return connection;
}

bool connections_tick(struct server *server)
{
    bool is_waiting = false;
    struct connection *connection;
    TAILQ_FOREACH (connection, &server->connections, link) {
        if (is_awaited(connection)) {
            connection->silent_ticks++;
            is_waiting = true;
        }
    }
    while ((connection = find_silent(server)))
        connection_refuse(connection, REFUSED_SILENT, "silent for too long");
    return is_waiting;
}
