/* One server: connecting, proving who we are, and learning whether pages are safe there. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "store/redis/redis.h"

#define MIN_RETRY_NS MILLISECONDS(50)
#define MAX_RETRY_NS SECONDS(1)

struct redis_node *redis_node_at(struct redis *redis, const char *host, int port)
{
    for (size_t i = 0; i < redis->node_count; i++)
        if (redis->nodes[i]->port == port && strcmp(redis->nodes[i]->host, host) == 0)
            return redis->nodes[i];
    if (redis->node_count == REDIS_MAX_NODES)
        return NULL;
    struct redis_node *node = must_allocate(1, sizeof(*node));
    *node = (struct redis_node){
        .redis = redis,
        .host = must_format("%s", host),
        .port = port,
        .reader = {.node = node, .role = "reader"},
        .writer = {.node = node, .role = "writer"},
    };
    redis->nodes[redis->node_count++] = node;
    return node;
}

bool redis_node_is_ready(const struct redis_node *node)
{
    return node && node->reader.is_ready && node->writer.is_ready && !node->has_failed;
}

/* A connection cannot be freed inside its own callback, so this only marks it. */
void redis_node_fail(struct redis_node *node, const char *format, ...)
{
    if (node->has_failed)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(node->failure, sizeof(node->failure), format, arguments);
    va_end(arguments);
    struct redis *redis = node->redis;
    if (redis->store.status.up && node->in_cluster && node->failures == 0 && !redis->closing)
        log_warning("%s: lost node %s:%d: %s", redis->name, node->host, node->port, node->failure);
    node->has_failed = true;
    redis_review_soon(redis);
}

/* Returns NULL, having failed the node, unless the reply is a good one. */
static const redisReply *checked(struct redis_channel *channel, const redisReply *reply,
                                 const char *command)
{
    if (!reply || reply->type != REDIS_REPLY_ERROR)
        return reply;
    char cause[REDIS_PROBLEM_BYTES];
    redis_explain(cause, command, reply->str);
    struct redis *redis = channel->node->redis;
    bool is_news = !channel->node->has_failed;
    redis_node_fail(channel->node, "%s", cause);
    if (is_news && log_is_due(&redis->logged_ns))
        log_error("%s: %s", redis->name, cause);
    return NULL;
}

static void expect_success(redisAsyncContext *context, void *reply, void *command)
{
    checked(redis_answered(context), reply, command);
}

static const char *info_field(const char *info, const char *name)
{
    char pattern[64];
    int length = snprintf(pattern, sizeof(pattern), "\n%s:", name);
    const char *found = strstr(info, pattern);
    return found ? found + length : "";
}

static uint64_t info_number(const char *info, const char *name)
{
    return strtoull(info_field(info, name), NULL, 10);
}

static bool starts_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

unsigned redis_count_replicas(const char *info)
{
    unsigned count = 0;
    while ((info = strstr(info, ",state=online"))) {
        count++;
        info++;
    }
    return count;
}

static void warn_of_disk(struct redis_node *node, const char *how)
{
    if (!node->warned_of_disk)
        log_warning("%s: %s:%d %s, which puts guests' memory on its disk in plain text; set "
                    "save \"\" and appendonly no in its configuration, and delete those files",
                    node->redis->name, node->host, node->port, how);
    node->warned_of_disk = true;
}

/* ["save", RULES]. A user may lack the right to ask; INFO then tells, after the first snapshot. */
static void snapshot_rules_arrived(redisAsyncContext *context, void *answer, void *data)
{
    (void)data;
    struct redis_node *node = redis_answered(context)->node;
    const redisReply *reply = answer;
    if (reply && reply->type == REDIS_REPLY_ARRAY && reply->elements == 2 &&
        reply->element[1]->len > 0)
        warn_of_disk(node, "saves snapshots");
}

static void read_persistence(struct redis_node *node, const char *info)
{
    uint64_t saved_at = info_number(info, "rdb_last_save_time");
    if (info_number(info, "aof_enabled"))
        warn_of_disk(node, "keeps an append-only file");
    else if (!node->failure[0] && node->saved_at && saved_at != node->saved_at)
        warn_of_disk(node, "has saved a snapshot");
    node->saved_at = saved_at;
}

static void read_info(struct redis_node *node, const char *info)
{
    const char *policy = info_field(info, "maxmemory_policy");
    uint64_t limit = info_number(info, "maxmemory");
    node->in_cluster = info_number(info, "cluster_enabled");
    /* The volatile policies take only keys that expire, and ours never do. */
    node->evicts = !starts_with(policy, "noeviction") && !starts_with(policy, "volatile-");
    node->replicas = redis_count_replicas(info);
    node->capacity_bytes = limit ? limit : info_number(info, "total_system_memory");
    node->used_bytes = info_number(info, "used_memory");
    read_persistence(node, info);
    if (info_number(info, "loading"))
        redis_node_fail(node, "the server is still loading its data");
    else if (!node->in_cluster && !starts_with(info_field(info, "role"), "master"))
        redis_node_fail(node, "the server is a replica; give the address of its primary");
}

static void info_arrived(redisAsyncContext *context, void *answer, void *data)
{
    (void)data;
    struct redis_channel *channel = redis_answered(context);
    const redisReply *reply = checked(channel, answer, "INFO");
    if (!reply || reply->type != REDIS_REPLY_STRING)
        return;
    read_info(channel->node, reply->str);
    channel->is_ready = true;
    if (redis_node_is_ready(channel->node)) {
        channel->node->failures = 0;
        channel->node->failure[0] = '\0';
    }
    redis_review_soon(channel->node->redis);
}

void redis_node_poll(struct redis_node *node)
{
    if (redis_node_is_ready(node))
        redis_send(&node->reader, info_arrived, NULL, "INFO");
    redis_probe(node);
}

static void client_name(const struct redis_channel *channel, char name[64])
{
    snprintf(name, 64, "memblade-%016" PRIx64 "-%s", channel->node->redis->host_id, channel->role);
}

static void finish_greeting(struct redis_channel *channel)
{
    char name[64];
    client_name(channel, name);
    redis_send(channel, expect_success, "CLIENT SETNAME", "CLIENT SETNAME %s", name);
    if (channel == &channel->node->reader && !channel->node->warned_of_disk)
        redis_send(channel, snapshot_rules_arrived, NULL, "CONFIG GET save");
    redis_send(channel, info_arrived, NULL, "INFO");
}

/* A write that we gave up on may still be queued on an earlier connection, ours or a killed
 * host's. Closing that connection first stops it from overtaking what we send now. */
static void clients_listed(redisAsyncContext *context, void *answer, void *data)
{
    (void)data;
    struct redis_channel *channel = redis_answered(context);
    const redisReply *reply = checked(channel, answer, "CLIENT LIST");
    if (!reply || reply->type != REDIS_REPLY_STRING)
        return;
    char name[64];
    client_name(channel, name);
    char *rest = reply->str;
    for (const char *line; (line = strsep(&rest, "\n"));)
        if (starts_with(line, "id=") && strstr(line, name))
            redis_send(channel, expect_success, "CLIENT KILL", "CLIENT KILL ID %llu",
                       strtoull(line + strlen("id="), NULL, 10));
    finish_greeting(channel);
}

void redis_node_greet(struct redis_channel *channel)
{
    const struct redis_uri *uri = &channel->node->redis->uri;
    if (uri->user)
        redis_send(channel, expect_success, "the password", "AUTH %s %s", uri->user, uri->password);
    else if (uri->password)
        redis_send(channel, expect_success, "the password", "AUTH %s", uri->password);
    if (uri->database)
        redis_send(channel, expect_success, "the database", "SELECT %u", uri->database);
    if (channel == &channel->node->writer)
        redis_send(channel, clients_listed, NULL, "CLIENT LIST TYPE normal");
    else
        finish_greeting(channel);
}

static void disconnect(struct redis_node *node)
{
    node->has_failed = true;
    redis_channel_close(&node->reader);
    redis_channel_close(&node->writer);
    node->has_failed = false;
}

static void try_to_connect(struct redis_node *node)
{
    struct addresses addresses;
    if (!node->lookup)
        node->lookup = lookup_start(node->host);
    if (!lookup_finish(&node->lookup, 0, &addresses))
        return;
    if (addresses.count == 0) {
        redis_node_fail(node, "cannot resolve %s", node->host);
        return;
    }
    const char *address = addresses.text[node->failures % addresses.count];
    redis_channel_open(&node->reader, address);
    redis_channel_open(&node->writer, address);
}

void redis_node_tend(struct redis_node *node)
{
    if (node->has_failed) {
        disconnect(node);
        node->retry_ns =
            now_ns() + min_u64(MIN_RETRY_NS << min_u64(node->failures++, 8), MAX_RETRY_NS);
    }
    if (node->is_wanted && !node->reader.context && now_ns() >= node->retry_ns)
        try_to_connect(node);
}

void redis_node_free(struct redis_node *node)
{
    disconnect(node);
    lookup_abandon(node->lookup);
    free(node->host);
    free(node);
}
