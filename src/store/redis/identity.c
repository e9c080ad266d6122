/* Telling the servers that had our pages from ones that have come back empty.
 *
 * The host keeps a random incarnation in marker pages of its own. A cluster gets several, which
 * fall on different nodes, so that losing one shard does not disown the others.
 */
#include <errno.h>

#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "store/redis/redis.h"

#define MARKER_GROUP 0 /* no guest's */
#define CLUSTER_MARKERS 8
#define ERASE_PATIENCE_NS SECONDS(1)

struct redis_identity {
    struct store_request request;
    struct redis *redis;
    bool is_busy;
    uint64_t retry_ns;
    uint64_t pages[CLUSTER_MARKERS][PAGE_BYTES / sizeof(uint64_t)];
};

/* Reads have no checksum to go by, so a marker holds its value and that value's complement. */
static uint64_t value_of(const struct store_item *item)
{
    const uint64_t *words = item->page;
    return item->status == 0 && words[0] == ~words[1] ? words[0] : 0;
}

static void send_markers(struct redis_identity *identity, enum store_verb verb,
                         void (*done)(struct store_request *request))
{
    struct redis *redis = identity->redis;
    struct store_request *request = &identity->request;
    request->verb = verb;
    request->group = MARKER_GROUP;
    request->count = redis->nodes[0]->in_cluster ? CLUSTER_MARKERS : 1;
    request->done = done;
    for (uint32_t i = 0; i < request->count; i++)
        request->items[i] = (struct store_item){.key = i + 1, .page = identity->pages[i]};
    identity->is_busy = true;
    redis_call(redis, request);
}

static void finish(struct store_request *request)
{
    struct redis_identity *identity = CONTAINER_OF(request, struct redis_identity, request);
    identity->is_busy = false;
    identity->retry_ns = now_ns() + REDIS_TICK_NS;
}

static uint64_t first_value(const struct store_request *request)
{
    uint64_t value = 0;
    for (uint32_t i = 0; i < request->count && !value; i++)
        value = value_of(&request->items[i]);
    return value;
}

static void markers_written(struct store_request *request)
{
    finish(request);
    if (first_value(request))
        redis_come_up(CONTAINER_OF(request, struct redis_identity, request)->redis,
                      first_value(request));
}

static void markers_read(struct store_request *request)
{
    struct redis_identity *identity = CONTAINER_OF(request, struct redis_identity, request);
    uint64_t value = first_value(request);
    uint32_t absent = 0;
    for (uint32_t i = 0; i < request->count; i++)
        absent += request->items[i].status != -ENOTCONN && !value_of(&request->items[i]);
    finish(request);
    if (value)
        redis_come_up(identity->redis, value);
    if (absent == 0 || (!value && absent < request->count) || identity->redis->closing)
        return;
    bool is_new = !value;
    if (is_new) {
        fill_random(&value, sizeof(value));
        value |= 1;
        identity->redis->owns_markers = true;
    }
    for (uint32_t i = 0; i < request->count; i++) {
        identity->pages[i][0] = value;
        identity->pages[i][1] = ~value;
    }
    send_markers(identity, STORE_PUT, is_new ? markers_written : finish);
}

void redis_identify(struct redis *redis)
{
    if (!redis->identity) {
        redis->identity = must_allocate(1, sizeof(*redis->identity));
        redis->identity->redis = redis;
    }
    if (!redis->identity->is_busy && now_ns() >= redis->identity->retry_ns)
        send_markers(redis->identity, STORE_GET, markers_read);
}

void redis_identity_erase(struct redis *redis)
{
    struct redis_identity *identity = redis->identity;
    if (!identity || identity->is_busy)
        return;
    send_markers(identity, STORE_DROP, finish);
    for (uint64_t end = now_ns() + ERASE_PATIENCE_NS; identity->is_busy && now_ns() < end;)
        loop_step(redis->loop, REDIS_TICK_NS);
}
