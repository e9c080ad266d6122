/* Removing another host's pages: a walk over each primary's keys, a slice at a time. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "store/redis/redis.h"

/* A living host polls each second, while a dead machine's connection may linger for minutes. */
#define LIVING_IDLE_SECONDS 10

static const char release_script[] =
    "for _, holder in ipairs(redis.call('HKEYS', KEYS[1])) do "
    "if holder:sub(1, 16) == ARGV[1] then redis.call('HDEL', KEYS[1], holder) end end "
    "if redis.call('HLEN', KEYS[1]) == 1 then redis.call('HDEL', KEYS[1], 'page') end return 0";

struct sweep {
    struct redis *redis;
    struct store_request *request;
    char host[17];
    size_t node;
    unsigned long long cursor;
    unsigned unanswered;
    int status;
};

static void next_slice(struct sweep *sweep);
static void enter_node(struct sweep *sweep);

static struct redis_channel *channel_of(const struct sweep *sweep)
{
    return &sweep->redis->nodes[sweep->node]->writer;
}

static void finish(struct sweep *sweep)
{
    store_settle(sweep->request, sweep->status);
    redis_refuse(sweep->redis, sweep->request);
    free(sweep);
}

/* NULL, with the sweep's status set, unless the reply is of this type. */
static const redisReply *expect(struct sweep *sweep, const redisReply *reply, int type)
{
    if (reply && reply->type == type)
        return reply;
    bool is_error = reply && reply->type == REDIS_REPLY_ERROR;
    if (is_error && strstr(reply->str, "WRONGTYPE"))
        return NULL;
    if (is_error && (strstr(reply->str, "NOPERM") || strstr(reply->str, "can't run this command")))
        sweep->status = -EPERM;
    else if (sweep->status == 0)
        sweep->status = -ENOTCONN;
    return NULL;
}

static void count_answer(struct sweep *sweep)
{
    if (--sweep->unanswered > 0)
        return;
    if (sweep->status != 0) {
        finish(sweep);
    } else if (sweep->cursor != 0) {
        next_slice(sweep);
    } else {
        sweep->node++;
        enter_node(sweep);
    }
}

static void released(redisAsyncContext *context, void *answer, void *data)
{
    redis_answered(context);
    expect(data, answer, REDIS_REPLY_INTEGER);
    count_answer(data);
}

/* [the next cursor, [keys]] */
static void scanned(redisAsyncContext *context, void *answer, void *data)
{
    struct redis_channel *channel = redis_answered(context);
    struct sweep *sweep = data;
    const redisReply *reply = expect(sweep, answer, REDIS_REPLY_ARRAY);
    sweep->unanswered = 1;
    sweep->cursor = 0;
    if (reply && reply->elements == 2 && expect(sweep, reply->element[0], REDIS_REPLY_STRING) &&
        expect(sweep, reply->element[1], REDIS_REPLY_ARRAY)) {
        sweep->cursor = strtoull(reply->element[0]->str, NULL, 10);
        for (size_t i = 0; i < reply->element[1]->elements && sweep->status == 0; i++) {
            const redisReply *key =
                expect(sweep, reply->element[1]->element[i], REDIS_REPLY_STRING);
            if (key && redis_send(channel, released, sweep, "EVAL %s 1 %b %s", release_script,
                                  key->str, (size_t)key->len, sweep->host))
                sweep->unanswered++;
            else
                sweep->status = -ENOTCONN;
        }
    }
    count_answer(sweep);
}

static void give_up(struct sweep *sweep)
{
    sweep->status = -ENOTCONN;
    finish(sweep);
}

static void next_slice(struct sweep *sweep)
{
    if (!redis_send(channel_of(sweep), scanned, sweep, "SCAN %llu MATCH memblade:1:* COUNT 256",
                    sweep->cursor))
        give_up(sweep);
}

static bool lists_a_living_client(const char *list, const char *host)
{
    char name[48];
    snprintf(name, sizeof(name), " name=memblade-%s-", host);
    for (const char *at = list; (at = strstr(at, name)); at++) {
        const char *idle = strstr(at, " idle=");
        if (!idle || strtoul(idle + strlen(" idle="), NULL, 10) < LIVING_IDLE_SECONDS)
            return true;
    }
    return false;
}

static void clients_listed(redisAsyncContext *context, void *answer, void *data)
{
    redis_answered(context);
    struct sweep *sweep = data;
    const redisReply *reply = expect(sweep, answer, REDIS_REPLY_STRING);
    if (reply && lists_a_living_client(reply->str, sweep->host))
        sweep->status = -EBUSY;
    if (sweep->status == 0)
        next_slice(sweep);
    else
        finish(sweep);
}

static void enter_node(struct sweep *sweep)
{
    const struct redis *redis = sweep->redis;
    if (redis->closing) {
        give_up(sweep);
        return;
    }
    while (sweep->node < redis->node_count && !redis->nodes[sweep->node]->serves_slots)
        sweep->node++;
    if (sweep->node >= redis->node_count)
        finish(sweep);
    else if (!redis_node_is_ready(redis->nodes[sweep->node]) ||
             !redis_send(channel_of(sweep), clients_listed, sweep, "CLIENT LIST"))
        give_up(sweep);
}

void redis_forget(struct redis *redis, struct store_request *request)
{
    struct sweep *sweep = must_allocate(1, sizeof(*sweep));
    *sweep = (struct sweep){.redis = redis, .request = request};
    snprintf(sweep->host, sizeof(sweep->host), "%016" PRIx64, request->items[0].key);
    enter_node(sweep);
}
