#include "paging/redis.h"

#include <hiredis/hiredis.h>
#include <inttypes.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "harness/rounds.h"
#include "harness/undo.h"
#include "paging/zipf.h"
#include "workloads/records.h"

#define CLIENTS 16
#define VALUE_RECORDS 15
#define SERVER_BYTES_PER_KEY 1100
#define FILL_BATCH 256
#define WRITE_CHANCE 0.05
#define SKEW 0.99
#define SCATTER_PRIME 2654435761

struct client {
    redisContext *connection;
    bool busy, writing;
    uint64_t key;
    uint64_t version; /* the one being written, or the oldest that a read may find */
    uint64_t sent_ns;
};

struct redis_load {
    char *socket;
    uint64_t keys;
    uint32_t *versions; /* acknowledged */
    struct zipf zipf;
    uint64_t random;
    struct client clients[CLIENTS];
};

struct redis_load *redis_load_create(uint64_t bytes, struct args *args)
{
    struct redis_load *load = must_allocate(1, sizeof(*load));
    load->socket = scratch_path("redis");
    load->keys = bytes / SERVER_BYTES_PER_KEY;
    load->versions = must_allocate(load->keys, sizeof(*load->versions));
    load->zipf = zipf_make(load->keys, SKEW);
    args_add_words(args, "redis-server --port 0 --appendonly no --dbfilename unused.rdb");
    args_add_words(args, "--logfile /dev/null --unixsocket");
    args_add(args, "%s", load->socket);
    args_add(args, "--save");
    args_add(args, "%s", "");
    return load;
}

static void make_value(struct record value[VALUE_RECORDS], uint64_t key, uint64_t version)
{
    for (uint64_t i = 0; i < VALUE_RECORDS; i++)
        value[i] = record_make((version << 40) + key * VALUE_RECORDS + i);
    value[0].updates = version;
}

static void append_write(redisContext *connection, uint64_t key, uint64_t version)
{
    struct record value[VALUE_RECORDS];
    make_value(value, key, version);
    redisAppendCommand(connection, "SET key:%" PRIu64 " %b", key, value, sizeof(value));
}

static redisReply *take_reply(redisContext *connection)
{
    redisReply *reply = NULL;
    if (redisGetReply(connection, (void **)&reply) != REDIS_OK)
        log_fatal("Redis does not answer: %s", connection->errstr);
    if (reply->type == REDIS_REPLY_ERROR)
        log_fatal("Redis refused a request: %s", reply->str);
    return reply;
}

static redisContext *connect_to(const char *socket, struct child *server)
{
    uint64_t deadline = now_ns() + SECONDS(60);
    do {
        redisContext *connection = redisConnectUnix(socket);
        if (connection && !connection->err) {
            redisSetTimeout(connection, (struct timeval){.tv_sec = 120});
            return connection;
        }
        redisFree(connection);
    } while (child_wait(server, MILLISECONDS(20)) < 0 && now_ns() < deadline);
    log_fatal("redis-server did not start");
}

json_t *redis_load_fill(struct redis_load *load, struct child *server)
{
    for (size_t i = 0; i < CLIENTS; i++)
        load->clients[i].connection = connect_to(load->socket, server);
    redisContext *connection = load->clients[0].connection;
    uint64_t start = now_ns();
    for (uint64_t first = 0; first < load->keys; first += FILL_BATCH) {
        uint64_t end = min_u64(first + FILL_BATCH, load->keys);
        for (uint64_t key = first; key < end; key++)
            append_write(connection, key, 0);
        for (uint64_t key = first; key < end; key++)
            freeReplyObject(take_reply(connection));
    }
    return json_pack("{sf}", "seconds", (double)(now_ns() - start) / 1e9);
}

static bool is_being_written(const struct redis_load *load, uint64_t key)
{
    for (size_t i = 0; i < CLIENTS; i++) {
        const struct client *client = &load->clients[i];
        if (client->busy && client->writing && client->key == key)
            return true;
    }
    return false;
}

static void send_request(struct redis_load *load, struct client *client)
{
    uint64_t rank = zipf_rank(&load->zipf, random_fraction(&load->random));
    client->key = rank * SCATTER_PRIME % load->keys;
    /* Two writes under way could land in either order, and reads could not be checked. */
    client->writing =
        random_fraction(&load->random) < WRITE_CHANCE && !is_being_written(load, client->key);
    client->version = load->versions[client->key] + client->writing;
    client->busy = true;
    if (client->writing)
        append_write(client->connection, client->key, client->version);
    else
        redisAppendCommand(client->connection, "GET key:%" PRIu64, client->key);
    client->sent_ns = now_ns();
    for (int done = 0; !done;) {
        if (redisBufferWrite(client->connection, &done) != REDIS_OK)
            log_fatal("cannot write to Redis: %s", client->connection->errstr);
    }
}

static bool is_right(const redisReply *reply, const struct client *client)
{
    struct record first, wanted[VALUE_RECORDS];
    if (reply->type != REDIS_REPLY_STRING || reply->len != sizeof(wanted))
        return false;
    memcpy(&first, reply->str, sizeof(first));
    make_value(wanted, client->key, first.updates);
    return first.updates >= client->version && memcmp(reply->str, wanted, sizeof(wanted)) == 0;
}

/* Returns the request's latency in nanoseconds. */
static double finish_request(struct redis_load *load, struct client *client)
{
    redisReply *reply = take_reply(client->connection);
    uint64_t latency = now_ns() - client->sent_ns;
    if (client->writing)
        load->versions[client->key] = (uint32_t)client->version;
    else if (!is_right(reply, client))
        log_fatal("wrong data in Redis, under key:%" PRIu64, client->key);
    freeReplyObject(reply);
    client->busy = false;
    return (double)latency;
}

json_t *redis_load_run(struct redis_load *load, uint64_t requests)
{
    double *latencies = must_allocate(requests, sizeof(*latencies));
    uint64_t start = now_ns(), sent = 0, done = 0;
    /* The server has one thread, and answers in about the order that it was asked. */
    for (size_t turn = 0; done < requests; turn++) {
        struct client *client = &load->clients[turn % CLIENTS];
        if (client->busy)
            latencies[done++] = finish_request(load, client);
        if (sent < requests) {
            send_request(load, client);
            sent++;
        }
    }
    json_t *stats = json_pack("{sf}", "seconds", (double)(now_ns() - start) / 1e9);
    stat_set(stats, "accesses", (double)requests);
    stat_set(stats, "p50_us", quantile(latencies, requests, 0.5) / 1e3);
    stat_set(stats, "p99_us", quantile(latencies, requests, 0.99) / 1e3);
    free(latencies);
    return stats;
}

void redis_load_free(struct redis_load *load)
{
    if (!load)
        return;
    for (size_t i = 0; i < CLIENTS; i++)
        redisFree(load->clients[i].connection);
    zipf_free(&load->zipf);
    free(load->versions);
    free(load->socket);
    free(load);
}
