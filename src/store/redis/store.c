/* The Redis store as a whole: when it is up, how much room it has, and its clock. */
#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "store/redis/redis.h"

#define DEFAULT_TIMEOUT_NS SECONDS(3)
#define POLL_NS SECONDS(1)

static void announce(struct redis *redis)
{
    redis->store.status.problem = redis_find_problem(redis);
    if (redis->store.changed)
        redis->store.changed(&redis->store);
}

static bool serves_reads(const struct redis_node *node)
{
    return node->serves_slots && redis_node_is_ready(node) && !node->reads.is_refused;
}

static bool any_node_serves_reads(const struct redis *redis)
{
    for (size_t i = 0; i < redis->node_count; i++)
        if (serves_reads(redis->nodes[i]))
            return true;
    return false;
}

void redis_come_up(struct redis *redis, uint64_t incarnation)
{
    if (redis->closing || !any_node_serves_reads(redis))
        return;
    redis->may_hold_pages = true;
    redis->store.status.up = true;
    redis->store.status.incarnation = incarnation;
    announce(redis);
}

/* Pages that are already on a server that evicts can still be read, and a grant of 0 makes the
 * vault move them away. */
static void add_up_nodes(struct redis *redis)
{
    struct store_status *status = &redis->store.status;
    bool evicted = redis->evicts;
    redis->evicts = false;
    status->capacity_bytes = status->used_bytes = status->room_bytes = 0;
    for (size_t i = 0; i < redis->node_count; i++) {
        const struct redis_node *node = redis->nodes[i];
        if (!node->serves_slots)
            continue;
        redis->evicts |= node->evicts;
        status->capacity_bytes += node->capacity_bytes;
        status->used_bytes += node->used_bytes;
        if (!node->writes.is_refused)
            status->room_bytes += excess_u64(node->capacity_bytes, node->used_bytes);
    }
    status->grant_bytes = status->used_bytes + status->room_bytes;
    if (redis->evicts)
        status->grant_bytes = status->room_bytes = 0;
    if (redis->evicts && !evicted)
        log_error("refusing to put pages on %s: " REDIS_EVICTS, redis->name);
    if (redis->evicts != evicted)
        announce(redis);
}

static bool is_first_contact_pending(const struct redis *redis)
{
    for (size_t i = 0; i < redis->node_count; i++) {
        const struct redis_node *node = redis->nodes[i];
        if (node->serves_slots && !redis_node_is_ready(node) && node->failures == 0)
            return true;
    }
    return false;
}

static void review(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, review);
    if (redis->store.status.up && !any_node_serves_reads(redis)) {
        redis->store.status.up = false;
        announce(redis);
    }
    for (size_t i = 0; i < redis->node_count; i++)
        redis_node_tend(redis->nodes[i]);
    if (!redis->has_map && redis->map_is_stale)
        redis_ask_for_map(redis);
    add_up_nodes(redis);
    redis->store.status.problem = redis_find_problem(redis);
    if (!redis->store.status.up && any_node_serves_reads(redis) &&
        !is_first_contact_pending(redis) && (redis->may_hold_pages || !redis->evicts))
        redis_identify(redis);
    redis_stay_alert(redis);
}

void redis_review_soon(struct redis *redis)
{
    if (!redis->closing)
        loop_start_timer(redis->loop, &redis->review, 0);
}

void redis_stay_alert(struct redis *redis)
{
    if (!redis->is_alert && !redis->closing)
        loop_start_timer(redis->loop, &redis->tick, REDIS_TICK_NS);
    redis->is_alert = true;
}

/* Counted in ticks, so that a host that was itself stopped does not blame the server. */
static bool time_out(struct redis_channel *channel)
{
    if (!channel->context || channel->unanswered == 0)
        return false;
    if (channel->silent_ticks++ * REDIS_TICK_NS >= channel->node->redis->timeout_ns)
        redis_node_fail(channel->node, "the server does not answer");
    return true;
}

static void tick(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, tick);
    bool is_poll_due = now_ns() - redis->polled_ns >= POLL_NS;
    bool is_troubled = !redis->store.status.up;
    bool is_busy = false;
    for (size_t i = 0; i < redis->node_count; i++) {
        struct redis_node *node = redis->nodes[i];
        is_busy |= time_out(&node->reader);
        is_busy |= time_out(&node->writer);
        is_troubled |= node->serves_slots && !serves_reads(node);
        redis_node_tend(node);
        if (is_poll_due)
            redis_node_poll(node);
        else if (node->reads.is_refused)
            redis_probe(node);
    }
    if (is_poll_due)
        redis->polled_ns = now_ns();
    if (is_troubled || redis->map_is_stale || (is_poll_due && redis->unserved_slots))
        redis_ask_for_map(redis);
    if (is_troubled)
        redis_review_soon(redis);
    redis->is_alert = is_busy || is_troubled || is_poll_due;
    loop_start_timer(redis->loop, timer, redis->is_alert ? REDIS_TICK_NS : POLL_NS);
}

static void redis_submit(struct store *store, struct store_request *request)
{
    struct redis *redis = CONTAINER_OF(store, struct redis, store);
    if (store->status.up && request->verb == STORE_FORGET)
        redis_forget(redis, request);
    else if (store->status.up)
        redis_call(redis, request);
    else
        redis_refuse(redis, request);
}

static void redis_close(struct store *store)
{
    struct redis *redis = CONTAINER_OF(store, struct redis, store);
    if (store->holds_nothing && store->status.up && redis->owns_markers)
        redis_identity_erase(redis);
    redis->closing = true;
    store->status.up = false;
    for (size_t i = 0; i < redis->node_count; i++)
        redis_node_free(redis->nodes[i]);
    redis_calls_close(redis);
    loop_stop_timer(redis->loop, &redis->tick);
    loop_stop_timer(redis->loop, &redis->review);
    redis_uri_free(&redis->uri);
    free(redis->identity);
    free(redis->name);
    free(redis);
}

struct store *redis_store_open(const struct store_options *options)
{
    static const struct store_ops ops = {.submit = redis_submit, .close = redis_close};
    struct redis *redis = must_allocate(1, sizeof(*redis));
    redis->store = (struct store){.ops = &ops, .status.problem = "no answer yet"};
    redis->loop = options->loop;
    redis->name = store_name(options->uri);
    redis->host_id = options->host_id;
    redis->timeout_ns = options->timeout_ns ? options->timeout_ns : DEFAULT_TIMEOUT_NS;
    redis->may_hold_pages = !options->holds_nothing;
    redis->owns_markers = !options->has_new_state;
    redis->map_is_stale = true;
    redis->tick.expired = tick;
    redis->review.expired = review;
    redis_calls_start(redis);
    const char *problem = redis_uri_parse(options->uri, &redis->uri);
    if (problem) {
        log_error("cannot use %s: %s", redis->name, problem);
        redis_close(&redis->store);
        return NULL;
    }
    signal(SIGPIPE, SIG_IGN); /* hiredis uses write() */
    redis_node_at(redis, redis->uri.host, redis->uri.port)->is_wanted = true;
    redis_review_soon(redis);
    return &redis->store;
}
