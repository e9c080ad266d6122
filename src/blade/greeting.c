/* The first message of a connection: who the peer is, and what it wants to be. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <xxhash.h>

#include "base/file.h"
#include "base/log.h"
#include "base/units.h"
#include "blade/server.h"

/* A key's name has no colon, so no key can pose as this tenant, or as a Unix user. */
#define INSECURE_TENANT "net:insecure"

static bool establish_tenant(struct connection *connection)
{
    struct origin *origin = &connection->origin;
    if (origin->transport == WIRE_SHM)
        return origin->tenant[0] != '\0';
    if (connection->stream->tls) {
        const struct key *key = wire_tls_peer(connection->stream->tls, &origin->is_operator);
        if (key)
            memcpy(origin->tenant, key->name, sizeof(origin->tenant));
        return key != NULL;
    }
    snprintf(origin->tenant, sizeof(origin->tenant), INSECURE_TENANT);
    origin->is_operator = !connection->server->keys;
    return connection->server->options.insecure;
}

static void welcome(struct connection *connection, enum wire_role role, uint64_t id)
{
    uint64_t pool = connection->server->pool.incarnation;
    const char *tenant = connection->origin.tenant;
    /* A host that comes with the wrong key must not think that its pages have been forgotten. */
    struct wire_welcome message = {
        .incarnation = XXH3_64bits_withSeed(tenant, strlen(tenant), pool) | 1, .pool = pool};
    connection->role = role;
    if (connection->host) {
        connection->stream->max_body = WIRE_MAX_BODY;
        message.session = connection->host->session;
        message.status = host_status(connection->server, connection->host);
        if (role == WIRE_WRITER)
            connection->host->told = message.status;
    }
    struct wire_header header = {.type = WIRE_WELCOME,
                                 .count = WIRE_KNOWS_LEAVING | WIRE_KNOWS_HOT,
                                 .length = sizeof(message),
                                 .id = id};
    reply_send(connection, header, &message);
}

static void begin_session(struct connection *connection, struct known_host *host,
                          const struct wire_hello *hello)
{
    snprintf(host->account.name, sizeof(host->account.name), "%s", hello->name);
    host->grant = (struct grant){.min_bytes = hello->min_bytes,
                                 .max_bytes = hello->max_bytes,
                                 .weight = max_u64(min_u64(hello->weight, WIRE_MAX_WEIGHT), 1)};
    fill_random(&host->session, sizeof(host->session));
    host->instance = hello->session;
    host->left_guests = false;
    host->writer = connection;
    connection->host = host;
    hosts_divide(connection->server);
    hosts_rebalance(connection->server);
    struct keyspace *keyspace;
    LIST_FOREACH (keyspace, &host->account.keyspaces, link)
        direct_lend(host, keyspace);
}

static void greet_writer(struct connection *connection, const struct wire_hello *hello, uint64_t id)
{
    struct server *server = connection->server;
    struct known_host *host = hosts_find(server, connection->origin.tenant, hello->host_id);
    if (!host && server->host_count >= BLADE_MAX_HOSTS) {
        connection_refuse(connection, REFUSED_CONNECTIONS,
                          "the blade has its limit of %d hosts: forget the dead ones",
                          BLADE_MAX_HOSTS);
        return;
    }
    if (!host)
        host = hosts_add(server, connection->origin.tenant, hello->host_id, hello->name);
    /* The fence: requests that are still on their way over the old connection never run. */
    if (host->writer && host->instance != hello->session)
        connection_refuse(host->writer, REFUSED_PERMISSION,
                          "another process has joined as host %016" PRIx64 ": unless it was "
                          "restarted, give each machine its own /etc/machine-id or --host-name",
                          hello->host_id);
    else if (host->writer)
        connection_close(host->writer);
    begin_session(connection, host, hello);
    log_info("host %s (%016" PRIx64 ") joined from %s", hello->name, hello->host_id,
             connection->origin.address);
    if (host->grant.guaranteed_bytes < hello->min_bytes && !server->stop.is_asked)
        log_warning("host %s asks for a minimum of %s, but only %s can be guaranteed: raise "
                    "--capacity",
                    hello->name, format_size(hello->min_bytes).text,
                    format_size(host->grant.guaranteed_bytes).text);
    welcome(connection, WIRE_WRITER, id);
}

static void greet_reader(struct connection *connection, const struct wire_hello *hello, uint64_t id)
{
    struct known_host *host =
        hosts_find(connection->server, connection->origin.tenant, hello->host_id);
    if (!host || !host->writer || host->reader || host->session != hello->session) {
        connection_refuse(connection, REFUSED_PERMISSION,
                          "no such session: do two hosts have one identity?");
        return;
    }
    host->reader = connection;
    connection->host = host;
    welcome(connection, WIRE_READER, id);
}

static void refuse_stranger(struct connection *connection)
{
    connection_refuse(connection, REFUSED_AUTH, "%s",
                      connection->origin.transport == WIRE_SHM
                          ? "an abstract socket serves only the blade's own user: use a path"
                          : "this blade needs a key: pass --key-file, without --insecure");
}

void greeting_handle(struct connection *connection, const struct wire_header *header,
                     const char *body)
{
    struct wire_hello hello = {0};
    memcpy(&hello, body, min_u64(header->length, sizeof(hello)));
    hello.name[sizeof(hello.name) - 1] = '\0';
    if (header->type != WIRE_HELLO || hello.magic != WIRE_MAGIC)
        connection_refuse(connection, REFUSED_MALFORMED, "this is not memblade's protocol");
    else if (hello.version != WIRE_VERSION)
        connection_refuse(connection, REFUSED_VERSION,
                          "the blade speaks protocol version %d, not %u: upgrade the older side",
                          WIRE_VERSION, hello.version);
    else if (!establish_tenant(connection))
        refuse_stranger(connection);
    else if (header->length != sizeof(hello) || hello.role < WIRE_WRITER || hello.role > WIRE_ADMIN)
        connection_refuse(connection, REFUSED_MALFORMED, "malformed hello");
    else if (hello.role == WIRE_WRITER)
        greet_writer(connection, &hello, header->id);
    else if (hello.role == WIRE_READER)
        greet_reader(connection, &hello, header->id);
    else
        welcome(connection, WIRE_ADMIN, header->id);
}
