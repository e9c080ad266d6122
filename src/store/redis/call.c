/* A request, as pipelined commands.
 *
 * A page is a Redis hash named by its group and checksum. Its field "page" has the bytes, and each
 * holder has a field of its own, so every command can be repeated. The server compares the bytes:
 * a holder whose page differs keeps it in its own field.
 *
 * Each round sends what is still open, then a barrier to every node written to. A write counts
 * only if the barrier shows that all of that node's replicas have it.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/page.h"
#include "store/redis/redis.h"

#define MAX_ROUNDS 8
#define MAX_WAIT_NS MILLISECONDS(800)

static const char put_script[] =
    "local page = redis.call('HGET', KEYS[1], 'page') "
    "if not page then return redis.call('HSET', KEYS[1], 'page', ARGV[2], ARGV[1], '') end "
    "return redis.call('HSET', KEYS[1], ARGV[1], page == ARGV[2] and '' or ARGV[2])";

static const char drop_script[] =
    "redis.call('HDEL', KEYS[1], ARGV[1]) "
    "if redis.call('HLEN', KEYS[1]) == 1 then redis.call('HDEL', KEYS[1], 'page') end return 0";

struct command {
    struct redis_call *call;
    struct store_item *item;
    struct redis_node *node;     /* where this round sent it */
    struct redis_node *ask_next; /* where an ASK sends it, for one round */
    bool is_open;
};

struct barrier {
    struct redis_call *call;
    struct redis_node *node;
    long long wanted;
    long long acknowledged; /* -1: unknown */
};

struct redis_call {
    TAILQ_ENTRY(redis_call) link;
    struct redis *redis;
    struct store_request *request;
    unsigned rounds;
    unsigned unanswered;
    struct command commands[STORE_BATCH_PAGES];
    struct barrier barriers[STORE_BATCH_PAGES];
};

static void count_answer(struct redis_call *call)
{
    struct redis *redis = call->redis;
    if (--call->unanswered > 0)
        return;
    TAILQ_INSERT_TAIL(&redis->answered, call, link);
    loop_start_timer(redis->loop, &redis->delivery, 0);
}

static bool is_read(const struct store_request *request)
{
    return request->verb == STORE_GET || request->verb == STORE_CHECK;
}

/* [the holder's field, "page"] */
static int read_page(const redisReply *reply, struct store_item *item)
{
    if (reply->type != REDIS_REPLY_ARRAY || reply->elements != 2)
        return -EIO;
    const redisReply *holder = reply->element[0];
    if (holder->type != REDIS_REPLY_STRING)
        return -ENOENT;
    const redisReply *bytes = holder->len ? holder : reply->element[1];
    if (bytes->type != REDIS_REPLY_STRING || bytes->len != PAGE_BYTES)
        return -EIO;
    memcpy(item->page, bytes->str, PAGE_BYTES);
    return 0;
}

static void read_error(struct command *command, const char *error)
{
    struct redis *redis = command->call->redis;
    enum store_verb verb = command->call->request->verb;
    bool reads = is_read(command->call->request);
    struct redis_node *next = redis_follow(command->node, error);
    if (next) {
        command->is_open = true;
        command->ask_next = error[0] == 'A' ? next : NULL;
        return;
    }
    if (verb == STORE_PUT && strstr(error, "OOM "))
        command->item->status = -ENOSPC;
    else if (strstr(error, "WRONGTYPE"))
        command->item->status = reads ? -EIO : verb == STORE_PUT ? -ENOSPC : 0;
    else
        redis->map_is_stale = true;
    redis_note_error(command->node, reads ? "a read" : "a write", error);
}

static void command_answered(redisAsyncContext *context, void *answer, void *data)
{
    redis_answered(context);
    struct command *command = data;
    const redisReply *reply = answer;
    if (reply && reply->type == REDIS_REPLY_ERROR)
        read_error(command, reply->str);
    else if (reply && command->call->request->verb == STORE_GET)
        command->item->status = read_page(reply, command->item);
    else if (reply && command->call->request->verb == STORE_CHECK)
        command->item->status = reply->type == REDIS_REPLY_STRING ? 0 : -ENOENT;
    else if (reply && reply->type == REDIS_REPLY_INTEGER)
        command->item->status = 0;
    count_answer(command->call);
}

static void wait_answered(redisAsyncContext *context, void *answer, void *data)
{
    redis_answered(context);
    struct barrier *barrier = data;
    const redisReply *reply = answer;
    if (reply && reply->type == REDIS_REPLY_INTEGER)
        barrier->acknowledged = reply->integer;
    else if (reply && reply->type == REDIS_REPLY_ERROR)
        redis_note_error(barrier->node, "WAIT", reply->str);
}

static long long replicas_needed(const struct redis_node *node)
{
    return (long long)max_u64(node->replicas, node->redis->uri.least_replicas);
}

static void withdraw_writes(const struct barrier *barrier, bool repeat)
{
    struct redis_call *call = barrier->call;
    for (uint32_t i = 0; i < call->request->count; i++) {
        struct command *command = &call->commands[i];
        if (command->node == barrier->node && command->item->status == 0) {
            command->item->status = -ENOTCONN;
            command->is_open = repeat;
        }
    }
}

/* The replicas are counted after the WAIT, in case one has joined since we last looked. */
static void barrier_answered(redisAsyncContext *context, void *answer, void *data)
{
    redis_answered(context);
    struct barrier *barrier = data;
    struct redis_node *node = barrier->node;
    const redisReply *reply = answer;
    bool is_known = reply && reply->type == REDIS_REPLY_STRING && barrier->acknowledged >= 0;
    if (is_known)
        node->replicas = redis_count_replicas(reply->str);
    if (!is_known || barrier->acknowledged < replicas_needed(node)) {
        bool asked_too_few = is_known && barrier->acknowledged >= barrier->wanted;
        withdraw_writes(barrier, asked_too_few);
        if (is_known && !asked_too_few)
            redis_complain(node->redis, "only %lld of %lld replicas of %s:%d acknowledge writes",
                           barrier->acknowledged, replicas_needed(node), node->host, node->port);
    }
    count_answer(barrier->call);
}

/* The channel took this round's commands just now, so it takes these too. */
static void send_barrier(struct barrier *barrier)
{
    struct redis_channel *writer = &barrier->node->writer;
    uint64_t wait_ns = min_u64(barrier->call->redis->timeout_ns / 2, MAX_WAIT_NS);
    barrier->wanted = replicas_needed(barrier->node);
    barrier->acknowledged = -1;
    if (!redis_send(writer, wait_answered, barrier, "WAIT %lld %u", barrier->wanted,
                    (unsigned)(wait_ns / MILLISECONDS(1) + 1)) ||
        !redis_send(writer, barrier_answered, barrier, "INFO replication"))
        log_fatal("out of memory");
    barrier->call->unanswered++;
}

static bool send_command(struct command *command)
{
    const struct store_request *request = command->call->request;
    const struct store_item *item = command->item;
    struct redis *redis = command->call->redis;
    char holder[40];
    char key[96];
    snprintf(holder, sizeof(holder), "%016" PRIx64 ":%" PRIx64, redis->host_id, item->key);
    if (request->dedup)
        snprintf(key, sizeof(key), "memblade:1:%" PRIx64 ":%" PRIx64, request->group,
                 item->checksum);
    else
        snprintf(key, sizeof(key), "memblade:1:%" PRIx64 ":%s", request->group, holder);
    struct redis_node *node =
        command->ask_next ? command->ask_next : redis->owners[redis_slot_of(key)];
    if (!redis_node_is_ready(node))
        return false;
    /* Only in the first round is it certain that no earlier try has stored the page. */
    if (request->verb == STORE_PUT && node->writes.is_refused && command->call->rounds == 1) {
        command->item->status = -ENOSPC;
        return false;
    }
    struct redis_channel *channel = is_read(request) ? &node->reader : &node->writer;
    if (command->ask_next)
        redis_send(channel, NULL, NULL, "ASKING");
    command->ask_next = NULL;
    command->node = node;
    if (request->verb == STORE_GET)
        return redis_send(channel, command_answered, command, "HMGET %s %s page", key, holder);
    /* Not HEXISTS, which users made for earlier releases have no right to. */
    if (request->verb == STORE_CHECK)
        return redis_send(channel, command_answered, command, "HGET %s %s", key, holder);
    if (request->verb == STORE_DROP)
        return redis_send(channel, command_answered, command, "EVAL %s 1 %s %s", drop_script, key,
                          holder);
    return redis_send(channel, command_answered, command, "EVAL %s 1 %s %s %b", put_script, key,
                      holder, item->page, PAGE_BYTES);
}

static void send_round(struct redis_call *call)
{
    uint32_t barriers = 0;
    call->rounds++;
    call->unanswered = 1;
    for (uint32_t i = 0; i < call->request->count; i++) {
        struct command *command = &call->commands[i];
        bool was_open = command->is_open;
        command->is_open = false;
        command->node = NULL;
        if (!was_open || !send_command(command))
            continue;
        call->unanswered++;
        uint32_t at = 0;
        while (at < barriers && call->barriers[at].node != command->node)
            at++;
        if (at == barriers && !is_read(call->request))
            call->barriers[barriers++] = (struct barrier){.call = call, .node = command->node};
    }
    for (uint32_t i = 0; i < barriers; i++)
        send_barrier(&call->barriers[i]);
    count_answer(call);
}

static bool needs_another_round(const struct redis_call *call)
{
    bool is_open = false;
    for (uint32_t i = 0; i < call->request->count; i++)
        is_open |= call->commands[i].is_open;
    return is_open && call->rounds < MAX_ROUNDS && !call->redis->closing;
}

static void deliver(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, delivery);
    struct redis_calls answered = TAILQ_HEAD_INITIALIZER(answered);
    TAILQ_CONCAT(&answered, &redis->answered, link);
    struct redis_call *next;
    for (struct redis_call *call = TAILQ_FIRST(&answered); call; call = next) {
        next = TAILQ_NEXT(call, link);
        struct store_request *request = call->request;
        if (needs_another_round(call)) {
            send_round(call);
        } else {
            free(call);
            request->done(request);
        }
    }
}

void redis_call(struct redis *redis, struct store_request *request)
{
    struct redis_call *call = must_allocate(1, sizeof(*call));
    call->redis = redis;
    call->request = request;
    bool is_refused = request->verb == STORE_PUT && redis->evicts;
    for (uint32_t i = 0; i < request->count; i++) {
        request->items[i].status = is_refused ? -ENOSPC : -ENOTCONN;
        call->commands[i] =
            (struct command){.call = call, .item = &request->items[i], .is_open = !is_refused};
    }
    send_round(call);
}

void redis_refuse(struct redis *redis, struct store_request *request)
{
    struct redis_call *call = must_allocate(1, sizeof(*call));
    call->redis = redis;
    call->request = request;
    send_round(call);
}

void redis_calls_start(struct redis *redis)
{
    TAILQ_INIT(&redis->answered);
    redis->delivery.expired = deliver;
}

void redis_calls_close(struct redis *redis)
{
    while (!TAILQ_EMPTY(&redis->answered))
        deliver(&redis->delivery);
    loop_stop_timer(redis->loop, &redis->delivery);
}
