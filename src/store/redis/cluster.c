/* Which node serves which hash slot, as the Redis Cluster specification has it. */
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "store/redis/redis.h"

/* CRC-16/XMODEM. Our keys have no hash tags. */
unsigned redis_slot_of(const char *key)
{
    unsigned crc = 0;
    for (; *key; key++) {
        unsigned mixed = ((crc >> 8) ^ (uint8_t)*key) & 0xff;
        mixed ^= mixed >> 4;
        crc = (crc << 8) ^ (mixed << 12) ^ (mixed << 5) ^ mixed;
    }
    return crc % REDIS_SLOTS;
}

/* An empty host means that of the node that answered. */
static struct redis_node *wanted_node(struct redis_node *from, const char *host, long long port)
{
    struct redis_node *node = NULL;
    if (port > 0 && port <= UINT16_MAX)
        node = redis_node_at(from->redis, host && *host ? host : from->host, (int)port);
    if (node && !node->is_wanted) {
        node->is_wanted = true;
        redis_review_soon(from->redis);
    }
    return node;
}

/* [first, last, [host, port, ...], replicas...]. Returns how many slots it has. */
static uint64_t read_range(struct redis_node *from, const redisReply *range)
{
    if (range->type != REDIS_REPLY_ARRAY || range->elements < 3 ||
        range->element[2]->type != REDIS_REPLY_ARRAY || range->element[2]->elements < 2)
        return 0;
    redisReply *const *address = range->element[2]->element;
    struct redis_node *node = wanted_node(from, address[0]->str, address[1]->integer);
    if (!node)
        return 0;
    node->serves_slots = true;
    uint64_t last = min_u64((uint64_t)range->element[1]->integer, REDIS_SLOTS - 1);
    uint64_t first = (uint64_t)range->element[0]->integer;
    for (uint64_t slot = first; slot <= last; slot++)
        from->redis->owners[slot] = node;
    return excess_u64(last + 1, first);
}

static void map_arrived(redisAsyncContext *context, void *answer, void *data)
{
    (void)data;
    struct redis_node *from = redis_answered(context)->node;
    struct redis *redis = from->redis;
    const redisReply *reply = answer;
    if (!reply || reply->type != REDIS_REPLY_ARRAY || reply->elements == 0) {
        if (reply)
            redis_complain(redis, "CLUSTER SLOTS gave %s",
                           reply->type == REDIS_REPLY_ERROR ? reply->str : "no slots");
        redis->map_is_stale = true;
        return;
    }
    for (size_t i = 0; i < redis->node_count; i++) {
        struct redis_node *node = redis->nodes[i];
        node->serves_slots = false;
        node->is_wanted = i == 0 || node->failures == 0;
    }
    uint64_t served = 0;
    for (size_t i = 0; i < reply->elements; i++)
        served += read_range(from, reply->element[i]);
    redis->unserved_slots = (unsigned)excess_u64(REDIS_SLOTS, served);
    redis->has_map = true;
    redis_review_soon(redis);
}

static void use_single_server(struct redis_node *node)
{
    for (size_t slot = 0; slot < REDIS_SLOTS; slot++)
        node->redis->owners[slot] = node;
    node->serves_slots = node->redis->has_map = true;
}

/* Nodes are asked in turn, since one that is cut off has an old map. */
void redis_ask_for_map(struct redis *redis)
{
    for (size_t i = 0; i < redis->node_count; i++) {
        struct redis_node *node = redis->nodes[redis->next_to_ask++ % redis->node_count];
        if (!redis_node_is_ready(node))
            continue;
        redis->map_is_stale = false;
        if (node->in_cluster)
            redis_send(&node->reader, map_arrived, NULL, "CLUSTER SLOTS");
        else
            use_single_server(node);
        return;
    }
}

struct redis_node *redis_follow(struct redis_node *from, const char *error)
{
    bool has_moved = strncmp(error, "MOVED ", strlen("MOVED ")) == 0;
    if (!has_moved && strncmp(error, "ASK ", strlen("ASK ")) != 0)
        return NULL;
    char *address;
    unsigned long slot = strtoul(strchr(error, ' '), &address, 10);
    const char *colon = strrchr(address, ':');
    if (slot >= REDIS_SLOTS || *address != ' ' || !colon)
        return NULL;
    char *host = must_format("%.*s", (int)(colon - address - 1), address + 1);
    struct redis_node *node = wanted_node(from, host, strtol(colon + 1, NULL, 10));
    free(host);
    if (node && has_moved) {
        from->redis->owners[slot] = node;
        from->redis->map_is_stale = true;
    }
    return node;
}
