/* Requests into messages, and results back into requests. */
#include <errno.h>
#include <string.h>

#include "store/wire/client.h"

static char *append(char *at, const void *data, size_t length)
{
    memcpy(at, data, length);
    return at + length;
}

/* A check is a get of nothing. A blade lets go of a host's pages only when told to, or after their
 * session has ended, so any answer in the session vouches for them all. */
static uint16_t count_on_wire(const struct store_request *request)
{
    return request->verb == STORE_CHECK ? 0 : (uint16_t)request->count;
}

static void encode(struct lane *lane, const struct store_request *request)
{
    static const uint16_t types[] = {[STORE_PUT] = WIRE_PUT,
                                     [STORE_GET] = WIRE_GET,
                                     [STORE_DROP] = WIRE_DROP,
                                     [STORE_CHECK] = WIRE_GET};
    struct wire_batch scope = {request->group, request->dedup ? WIRE_DEDUP : 0};
    if (request->verb == STORE_PUT && request->is_hot &&
        (lane->client->blade_features & WIRE_KNOWS_HOT))
        scope.flags |= WIRE_HOT;
    uint16_t count = count_on_wire(request);
    size_t page_count = request->verb == STORE_PUT ? request->count : 0;
    size_t length = sizeof(scope) + count * sizeof(struct wire_item) + page_count * PAGE_BYTES;
    char *at = append(wire_stream_begin(lane->stream, length), &scope, sizeof(scope));
    for (size_t i = 0; i < count; i++) {
        struct wire_item item = {request->items[i].key, request->items[i].checksum};
        at = append(at, &item, sizeof(item));
    }
    for (size_t i = 0; i < page_count; i++)
        at = append(at, request->items[i].page, PAGE_BYTES);
    wire_stream_commit(lane->stream, (struct wire_header){types[request->verb], count,
                                                          (uint32_t)length, ++lane->sent_count});
}

void lane_send_requests(struct lane *lane)
{
    struct store_request *request;
    while ((request = TAILQ_FIRST(&lane->unsent)) &&
           wire_stream_backlog(lane->stream) < WIRE_BACKLOG_BYTES) {
        TAILQ_REMOVE(&lane->unsent, request, link);
        TAILQ_INSERT_TAIL(&lane->sent, request, link);
        encode(lane, request);
    }
}

struct reply {
    struct wire_results prefix;
    struct wire_result results[WIRE_BATCH_PAGES];
    const char *remotes; /* may be NULL */
    const char *pages;
};

static bool parse(const struct store_request *request, const char *body, size_t length,
                  struct reply *reply)
{
    size_t count = count_on_wire(request);
    size_t result_bytes = count * sizeof(struct wire_result);
    size_t expected = sizeof(reply->prefix) + result_bytes;
    if (length < expected)
        return false;
    memcpy(&reply->prefix, body, sizeof(reply->prefix));
    memcpy(reply->results, body + sizeof(reply->prefix), result_bytes);
    reply->remotes = reply->prefix.flags & WIRE_HAS_REMOTES ? body + expected : NULL;
    if (reply->remotes)
        expected += count * sizeof(struct wire_remote);
    size_t page_bytes = 0;
    for (size_t i = 0; i < count; i++) {
        if (reply->results[i].code > WIRE_DAMAGED)
            return false;
        if (request->verb == STORE_GET && reply->results[i].code == WIRE_OK)
            page_bytes += PAGE_BYTES;
    }
    if (length != expected + page_bytes)
        return false;
    reply->pages = body + expected;
    return true;
}

static void fill_items(struct store_request *request, struct reply *reply, bool has_arena)
{
    static const int statuses[] = {
        [WIRE_OK] = 0, [WIRE_FULL] = -ENOSPC, [WIRE_ABSENT] = -ENOENT, [WIRE_DAMAGED] = -EIO};
    for (size_t i = 0; i < request->count; i++) {
        struct store_item *item = &request->items[i];
        item->status = statuses[reply->results[i].code];
        if (request->verb == STORE_GET && item->status == 0) {
            memcpy(item->page, reply->pages, PAGE_BYTES);
            reply->pages += PAGE_BYTES;
            if (page_checksum(item->page) != item->checksum)
                item->status = -EIO;
        }
        item->place = has_arena && item->status == 0 ? reply->results[i].place : 0;
    }
}

static void note_remotes(struct remote_reads *remote, const struct store_request *request,
                         const char *remotes)
{
    for (size_t i = 0; i < request->count; i++) {
        struct wire_remote address = {0};
        if (remotes && request->items[i].status == 0)
            memcpy(&address, remotes + i * sizeof(address), sizeof(address));
        remote_note(remote, request->group, request->items[i].key,
                    address.slot_word ? &address : NULL);
    }
}

bool lane_take_results(struct lane *lane, const struct wire_header *header, const char *body)
{
    struct wire_client *client = lane->client;
    struct store_request *request = TAILQ_FIRST(&lane->sent);
    struct reply reply;
    if (!request || header->id != lane->answered_count + 1 ||
        header->count != count_on_wire(request) || !parse(request, body, header->length, &reply))
        return false;
    lane->answered_count++;
    TAILQ_REMOVE(&lane->sent, request, link);
    const struct wire_status *status = &reply.prefix.status;
    if (request->verb == STORE_CHECK)
        store_settle(request, status->used_bytes > 0 && status->used_bytes <= status->grant_bytes
                                  ? 0
                                  : -ENOENT);
    else
        fill_items(request, &reply, arenas_find(client, request->group) >= 0);
    if (client->remote && request->verb != STORE_CHECK)
        note_remotes(client->remote, request, reply.remotes);
    if (lane == &client->writer) /* the reader's could be older than what the writer has heard */
        client_note_status(client, &reply.prefix.status);
    client_finish(client, request);
    return true;
}
