/* Housekeeping. The tick runs for a few seconds after the last change and then stops, so an idle
 * blade uses no CPU. */
#include <inttypes.h>

#include "base/clock.h"
#include "base/log.h"
#include "blade/server.h"

#define TICK MILLISECONDS(500)
#define TICKS_AFTER_ACTIVITY 8
#define EMPTY_KEYSPACE_TICKS 4
#define TIDY_PAUSE MICROSECONDS(200)
#define PACK_SLICE 128         /* pages: a get waits for a few hundred microseconds at most */
#define OVERSHOOT_BYTES MIB(1) /* for each arena: a partly filled chunk of every class */

_Static_assert(BLADE_COLD_AFTER_NS < (TICKS_AFTER_ACTIVITY - 1) * TICK, "the last put is packed");

static void on_tidy(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, tidy);
    room_refresh(server);
    if (pool_pack_due(&server->pool, room_is_short(server) ? UINT64_MAX : now_ns(), PACK_SLICE)) {
        hosts_rebalance(server);
        loop_start_timer(server->loop, timer, TIDY_PAUSE);
    } else if (pool_tidy(&server->pool, false)) {
        loop_start_timer(server->loop, timer, TIDY_PAUSE);
    }
}

static void retire_empty_keyspaces(struct known_host *host)
{
    for (struct keyspace *keyspace = LIST_FIRST(&host->account.keyspaces), *next; keyspace;
         keyspace = next) {
        next = LIST_NEXT(keyspace, link);
        if (keyspace->pages == 0 && ++keyspace->idle_ticks >= EMPTY_KEYSPACE_TICKS) {
            direct_withdraw(host, keyspace);
            keyspace_destroy(keyspace);
        }
    }
}

static void on_tick(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, tick);
    bool is_waiting = connections_tick(server);
    for (struct known_host *host = TAILQ_FIRST(&server->hosts), *next; host; host = next) {
        next = TAILQ_NEXT(host, link);
        if (!host->writer && host->account.pages == 0)
            hosts_remove(server, host);
        else
            retire_empty_keyspaces(host);
    }
    if (!server->tidy.active)
        on_tidy(&server->tidy);
    pool_sweep(&server->pool);
    if (server->ticks_left > 0)
        server->ticks_left--;
    if (server->ticks_left > 0 || is_waiting)
        loop_start_timer(server->loop, timer, TICK);
}

void upkeep_wake(struct server *server)
{
    server->tick.expired = on_tick;
    server->tidy.expired = on_tidy;
    server->ticks_left = TICKS_AFTER_ACTIVITY;
    if (!server->tick.active)
        loop_start_timer(server->loop, &server->tick, TICK);
}

/* Memory that one arena has freed must go back before another takes its place. */
void upkeep_enforce_capacity(struct server *server)
{
    struct pool *pool = &server->pool;
    uint64_t limit =
        pool->totals.stored_bytes + room_bytes(server) + pool->arena_count * OVERSHOOT_BYTES;
    for (int step = 0; step < 4 && pool_resident_bytes(pool) > limit; step++)
        if (!pool_tidy(pool, true))
            break;
}

static void on_expiry(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, expiry);
    for (struct known_host *host = TAILQ_FIRST(&server->hosts), *next; host; host = next) {
        next = TAILQ_NEXT(host, link);
        if (host->writer || now_ns() - host->absent_since_ns < server->options.expire_ns)
            continue;
        log_warning("host %s (%016" PRIx64 ") has been absent too long: dropping its %" PRIu64
                    " pages",
                    host->account.name, host->account.id, host->account.pages);
        server->expired_hosts++;
        hosts_remove(server, host);
    }
    upkeep_schedule_expiry(server);
}

void upkeep_schedule_expiry(struct server *server)
{
    uint64_t earliest_ns = UINT64_MAX;
    const struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link)
        if (!host->writer)
            earliest_ns = min_u64(earliest_ns, host->absent_since_ns);
    if (server->options.expire_ns == 0 || earliest_ns == UINT64_MAX)
        return;
    uint64_t delay_ns = excess_u64(server->options.expire_ns, now_ns() - earliest_ns);
    server->expiry.expired = on_expiry;
    loop_start_timer(server->loop, &server->expiry, min_u64(delay_ns, SECONDS(86400)));
}
