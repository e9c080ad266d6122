/* The hosts that a blade knows, and the room that each may use. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "blade/server.h"

#define REBALANCE_DELAY MILLISECONDS(50)

/* Every host is taken to want a little more than it has, so one that keeps putting pages keeps
 * gaining room until it has its fair share. All hosts together get this part of the capacity. */
#define HEADROOM_SHARE 16

struct known_host *hosts_find(const struct server *server, const char *tenant, uint64_t id)
{
    struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link)
        if (host->account.id == id && strcmp(host->account.tenant, tenant) == 0)
            break;
    return host;
}

struct known_host *hosts_add(struct server *server, const char *tenant, uint64_t id,
                             const char *name)
{
    struct known_host *host = must_allocate(1, sizeof(*host));
    host->account.id = id;
    snprintf(host->account.tenant, sizeof(host->account.tenant), "%s", tenant);
    snprintf(host->account.name, sizeof(host->account.name), "%s", name);
    host->grant.weight = 1;
    host->absent_since_ns = now_ns();
    TAILQ_INSERT_TAIL(&server->hosts, host, link);
    server->host_count++;
    return host;
}

void hosts_remove(struct server *server, struct known_host *host)
{
    while (!LIST_EMPTY(&host->account.keyspaces))
        keyspace_destroy(LIST_FIRST(&host->account.keyspaces));
    TAILQ_REMOVE(&server->hosts, host, link);
    server->host_count--;
    free(host);
    hosts_rebalance(server);
}

/* A page counts for at least the smallest slot, so that duplicates cannot grow the tables for
 * ever. */
static uint64_t host_used(const struct known_host *host)
{
    return max_u64(host->account.paid_bytes, host->account.pages * ARENA_STEP_BYTES);
}

static uint64_t host_room(const struct server *server, const struct known_host *host)
{
    return min_u64(excess_u64(host->grant.grant_bytes, host_used(host)), room_bytes(server));
}

struct wire_status host_status(const struct server *server, const struct known_host *host)
{
    return (struct wire_status){.capacity_bytes = server->options.capacity_bytes,
                                .grant_bytes = host->grant.grant_bytes,
                                .used_bytes = host_used(host),
                                .room_bytes = host->shortage ? 0 : host_room(server, host)};
}

struct put_rules host_put_rules(const struct server *server, const struct known_host *host)
{
    bool is_within_grant = host->account.pages < host->grant.grant_bytes / ARENA_STEP_BYTES;
    return (struct put_rules){.room_bytes = host_room(server, host),
                              .may_add = is_within_grant && !room_shortage(server),
                              .compress = server->options.compress};
}

void hosts_divide(struct server *server)
{
    struct grant *grants[BLADE_MAX_HOSTS];
    room_refresh(server);
    uint64_t capacity = server->stop.is_asked ? 0 : server->options.capacity_bytes;
    uint64_t headroom = capacity / HEADROOM_SHARE / max_u64(server->host_count, 1);
    size_t count = 0;
    struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link) {
        host->grant.demand_bytes = host_used(host);
        if (host->writer)
            host->grant.demand_bytes += max_u64(headroom, PAGE_BYTES);
        if (count < COUNT_OF(grants))
            grants[count++] = &host->grant;
    }
    server->spare_bytes = grants_divide(grants, count, capacity);
    server->added_bytes = 0;
}

static bool is_news(const struct wire_status *told, const struct wire_status *now)
{
    uint64_t least = min_u64(told->room_bytes, now->room_bytes);
    uint64_t most = max_u64(told->room_bytes, now->room_bytes);
    if (least < PAGE_BYTES)
        return memcmp(told, now, sizeof(*now)) != 0;
    return told->capacity_bytes != now->capacity_bytes || told->used_bytes != now->used_bytes ||
           most - least > least / 16;
}

void host_send_status(const struct server *server, struct known_host *host)
{
    /* A host that is not reading gets its news with its next reply. */
    if (wire_stream_backlog(host->writer->stream) >= WIRE_BACKLOG_BYTES)
        return;
    host->told = host_status(server, host);
    struct wire_header header = {.type = WIRE_STATUS, .length = sizeof(host->told)};
    reply_send(host->writer, header, &host->told);
}

static void on_rebalance(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, rebalance);
    hosts_divide(server);
    struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link) {
        struct wire_status status = host_status(server, host);
        if (host->writer && is_news(&host->told, &status))
            host_send_status(server, host);
    }
}

void hosts_rebalance(struct server *server)
{
    server->rebalance.expired = on_rebalance;
    if (!server->rebalance.active)
        loop_start_timer(server->loop, &server->rebalance, REBALANCE_DELAY);
    upkeep_wake(server);
}
