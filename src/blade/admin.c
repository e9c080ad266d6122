/* What `stat`, `set` and `forget` ask of a blade. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "blade/server.h"
#include "service/json_values.h"

static json_t *describe_host(const struct server *server, const struct known_host *host)
{
    struct wire_status status = host_status(server, host);
    json_t *stats = json_object();
    json_object_set_new(stats, "id", json_sprintf("%016" PRIx64, host->account.id));
    json_object_set_new(stats, "name", json_text(host->account.name));
    json_object_set_new(stats, "tenant", json_text(host->account.tenant));
    json_object_set_new(stats, "connected", json_boolean(host->writer));
    json_object_set_new(stats, "left_guests", json_boolean(host->left_guests));
    json_put_count(stats, "absent_ns", host->writer ? 0 : now_ns() - host->absent_since_ns);
    json_put_count(stats, "min_bytes", host->grant.guaranteed_bytes);
    json_put_count(stats, "max_bytes", host->grant.max_bytes);
    json_put_count(stats, "weight", host->grant.weight);
    json_put_count(stats, "grant_bytes", status.grant_bytes);
    json_put_count(stats, "used_bytes", status.used_bytes);
    json_put_count(stats, "logical_bytes", host->account.pages * PAGE_BYTES);
    json_put_count(stats, "pages", host->account.pages);
    return stats;
}

static void add_pool_stats(json_t *stats, const struct pool *pool)
{
    const struct arena_totals *totals = &pool->totals;
    json_put_count(stats, "logical_bytes", totals->pages * PAGE_BYTES);
    json_put_count(stats, "stored_bytes", totals->stored_bytes);
    json_put_count(stats, "resident_bytes", pool_resident_bytes(pool));
    json_put_count(stats, "table_bytes", pool_table_bytes(pool));
    json_put_count(stats, "pages", totals->pages);
    json_put_count(stats, "slots", totals->slots);
    json_put_count(stats, "arenas", pool->arena_count);
    json_put_count(stats, "dedup_saved_bytes", (totals->pages - totals->slots) * PAGE_BYTES);
    json_put_count(stats, "compression_saved_bytes",
                   totals->slots * PAGE_BYTES - totals->stored_bytes);
    json_put_count(stats, "dedup_hits", totals->dedup_hits);
    json_put_count(stats, "compacted_slots", totals->compacted_slots);
}

static void add_traffic_stats(json_t *stats, const struct server *server)
{
    static const char *const kinds[REFUSAL_KINDS] = {"auth",   "version",     "malformed",
                                                     "silent", "connections", "permission"};
    json_put_count(stats, "connections", server->connection_count);
    json_put_count(stats, "puts", server->puts);
    json_put_count(stats, "gets", server->gets);
    json_put_count(stats, "drops", server->drops);
    json_put_count(stats, "full_refusals", server->full_refusals);
    json_put_count(stats, "checksum_errors", server->checksum_errors);
    json_put_count(stats, "expired_hosts", server->expired_hosts);
    json_t *refused = json_object();
    for (size_t kind = 0; kind < REFUSAL_KINDS; kind++)
        json_put_count(refused, kinds[kind], server->refused[kind]);
    json_object_set_new(stats, "refused", refused);
}

static bool is_visible(const struct known_host *host, const char *tenant)
{
    return !tenant || strcmp(host->account.tenant, tenant) == 0;
}

json_t *admin_describe(struct server *server, const char *tenant)
{
    hosts_divide(server);
    json_t *stats = json_pack("{ss}", "version", MEMBLADE_VERSION);
    json_object_set_new(stats, "incarnation",
                        json_sprintf("%016" PRIx64, server->pool.incarnation));
    json_put_count(stats, "capacity_bytes", server->options.capacity_bytes);
    json_put_count(stats, "room_bytes", room_bytes(server));
    if (room_shortage(server))
        json_object_set_new(stats, "shortage", json_string(room_shortage(server)));
    add_pool_stats(stats, &server->pool);
    add_traffic_stats(stats, server);
    json_t *hosts = json_array();
    const struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link)
        if (is_visible(host, tenant) && (host->writer || host->account.pages > 0))
            json_array_append_new(hosts, describe_host(server, host));
    json_object_set_new(stats, "hosts", hosts);
    return stats;
}

char *admin_check_capacity(const struct server *server, uint64_t bytes)
{
    if (bytes < BLADE_MIN_CAPACITY)
        return must_format("a capacity of %" PRIu64 " bytes is below the least, 1M: did you "
                           "leave out the unit, as in 512M?",
                           bytes);
    uint64_t most = pool_max_capacity(&server->pool);
    if (bytes > most)
        return must_format("the backing has room for a capacity of %s, besides its tables: ask "
                           "for no more",
                           format_size(most).text);
    return NULL;
}

/* The commands return NULL, or a refusal that the caller frees. */
static char *set_capacity(struct connection *connection, const char *body)
{
    struct server *server = connection->server;
    uint64_t bytes;
    memcpy(&bytes, body, sizeof(bytes));
    if (!connection->origin.is_operator) {
        server->refused[REFUSED_PERMISSION]++;
        if (log_is_due(&server->refusal_logged_ns[REFUSED_PERMISSION]))
            log_warning("refused %s: it may not set the capacity", connection->origin.address);
        return must_format("only the operator may set the capacity: use the blade's first key, "
                           "or its own user on shared memory");
    }
    char *problem = admin_check_capacity(server, bytes);
    if (problem)
        return problem;
    log_info("the capacity is now %s", format_size(bytes).text);
    server->options.capacity_bytes = bytes;
    hosts_divide(server);
    hosts_rebalance(server);
    return NULL;
}

static bool is_called(const struct known_host *host, const char *name)
{
    char id[17];
    snprintf(id, sizeof(id), "%016" PRIx64, host->account.id);
    return strcmp(id, name) == 0 || strcmp(host->account.name, name) == 0;
}

static char *forget(struct server *server, const char *tenant, const char *name, unsigned mode)
{
    struct known_host *found = NULL;
    struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link) {
        if (!is_visible(host, tenant) || !is_called(host, name))
            continue;
        if (found)
            return must_format("several hosts are called '%s': give the id, or the tenant's key",
                               name);
        found = host;
    }
    if (!found)
        return must_format("no host is called '%s': see `memblade stat --blade`", name);
    if (found->writer && mode != WIRE_FORGET_ANYWAY) {
        host_send_status(server, found); /* if its machine has rebooted, this ends the connection */
        return must_format("host '%s' is connected, and may need its pages: stop its guests and "
                           "then the host, or add --force",
                           name);
    }
    if (found->left_guests && mode != WIRE_FORGET_ANYWAY && mode != WIRE_FORGET_IF_ABSENT)
        return must_format("host '%s' stopped while its guests were running, and they would lose "
                           "their memory: start it again, or add --force if they have gone",
                           name);
    if (found->writer)
        connection_close(found->writer);
    log_warning("forgetting host %s and its %" PRIu64 " pages, as told", found->account.name,
                found->account.pages);
    hosts_remove(server, found);
    return NULL;
}

static json_t *outcome(char *problem)
{
    json_t *answer = problem ? json_pack("{so}", "error", json_text(problem)) : json_object();
    free(problem);
    return answer;
}

/* NULL if the request is malformed. */
static json_t *run(struct connection *connection, const struct wire_header *header,
                   const char *body)
{
    const char *tenant = connection->origin.is_operator ? NULL : connection->origin.tenant;
    if (header->type == WIRE_STAT && header->length == 0)
        return admin_describe(connection->server, tenant);
    if (header->type == WIRE_SET_CAPACITY && header->length == sizeof(uint64_t))
        return outcome(set_capacity(connection, body));
    if (header->type != WIRE_FORGET || header->length >= WIRE_NAME_BYTES)
        return NULL;
    char name[WIRE_NAME_BYTES] = "";
    memcpy(name, body, header->length);
    return outcome(forget(connection->server, tenant, name, header->count));
}

void admin_handle(struct connection *connection, const struct wire_header *header, const char *body)
{
    json_t *answer = run(connection, header, body);
    char *text = answer ? json_dumps(answer, JSON_COMPACT) : NULL;
    json_decref(answer);
    if (!text) {
        connection_refuse(connection, REFUSED_MALFORMED, "malformed command");
        return;
    }
    struct wire_header reply = {WIRE_ANSWER, 0, (uint32_t)strlen(text), header->id};
    reply_send(connection, reply, text);
    free(text);
}
