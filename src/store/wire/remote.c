/* Gets by one-sided reads. The blade tells where each page lies when it is put or fetched. A read
 * counts only if the slot's word is unchanged and the checksum matches; otherwise the blade is
 * asked, and its answer brings the new address. */
#include <stdlib.h>

#include "base/log.h"
#include "net/fabric.h"
#include "proto/arena_format.h"
#include "store/wire/client.h"

/* Larger requests are cheaper as one message. */
#define MOST_PAGES 8

/* The words of a request's `scratch`. */
enum {
    READS_LEFT,
    HAS_MISSED
};

struct known_page {
    uint64_t group;
    uint64_t key;
    struct wire_remote address;
};

struct page_read {
    struct fabric_read read;
    struct remote_reads *remote;
    struct store_request *request; /* NULL while free */
    struct store_item *item;
};

struct remote_reads {
    struct wire_client *client;
    struct id_index index;
    struct known_page *pages; /* by id */
    uint32_t last_id;
    uint32_t room;
    struct id_stack free_ids;
    struct page_read reads[FABRIC_MAX_READS];
    struct wire_queue waiting;
};

struct remote_reads *remote_open(struct wire_client *client)
{
    struct remote_reads *remote = must_allocate(1, sizeof(*remote));
    remote->client = client;
    TAILQ_INIT(&remote->waiting);
    return remote;
}

void remote_reset(struct remote_reads *remote)
{
    struct store_request *request;
    while ((request = TAILQ_FIRST(&remote->waiting))) {
        TAILQ_REMOVE(&remote->waiting, request, link);
        client_fail(remote->client, request);
    }
    id_index_clear(&remote->index);
    id_stack_clear(&remote->free_ids);
    free(remote->pages);
    *remote = (struct remote_reads){.client = remote->client};
    TAILQ_INIT(&remote->waiting);
}

void remote_close(struct remote_reads *remote)
{
    remote_reset(remote);
    free(remote);
}

bool remote_is_waiting(const struct remote_reads *remote)
{
    return !TAILQ_EMPTY(&remote->waiting);
}

static uint32_t find(const struct remote_reads *remote, uint64_t group, uint64_t key)
{
    size_t cursor = 0;
    uint32_t id;
    while ((id = id_index_next(&remote->index, id_index_hash(group, key), &cursor)))
        if (remote->pages[id].key == key && remote->pages[id].group == group)
            break;
    return id;
}

static uint32_t new_id(struct remote_reads *remote)
{
    if (remote->free_ids.count > 0)
        return id_stack_pop(&remote->free_ids);
    if (++remote->last_id >= remote->room) {
        remote->room = remote->last_id + remote->last_id / 2 + 64;
        remote->pages = must_resize(remote->pages, remote->room, sizeof(*remote->pages));
    }
    return remote->last_id;
}

void remote_note(struct remote_reads *remote, uint64_t group, uint64_t key,
                 const struct wire_remote *address)
{
    uint32_t id = find(remote, group, key);
    if (address && slot_length_is_valid(slot_length(address->slot_word))) {
        if (!id) {
            id = new_id(remote);
            id_index_add(&remote->index, id_index_hash(group, key), id);
        }
        remote->pages[id] = (struct known_page){group, key, *address};
    } else if (id) {
        id_index_remove(&remote->index, id_index_hash(group, key), id);
        id_stack_push(&remote->free_ids, id);
    }
}

static void on_read(struct fabric_read *read, uint64_t word, const void *stored)
{
    struct page_read *self = CONTAINER_OF(read, struct page_read, read);
    struct wire_client *client = self->remote->client;
    struct store_request *request = self->request;
    struct store_item *item = self->item;
    self->request = NULL;
    item->status = 0;
    item->place = 0;
    if (word != read->remote.slot_word || !slot_unpack(stored, slot_length(word), item->page) ||
        page_checksum(item->page) != item->checksum)
        request->scratch[HAS_MISSED] = true;
    client->reader.silent_ticks = 0;
    if (--request->scratch[READS_LEFT] > 0)
        return;
    TAILQ_REMOVE(&self->remote->waiting, request, link);
    if (request->scratch[HAS_MISSED])
        lane_enqueue(&client->reader, request);
    else
        client_finish(client, request);
}

static bool start_read(struct remote_reads *remote, struct store_request *request, size_t index)
{
    uint32_t id = find(remote, request->group, request->items[index].key);
    for (size_t i = 0; id && i < FABRIC_MAX_READS; i++) {
        struct page_read *read = &remote->reads[i];
        if (read->request)
            continue;
        *read = (struct page_read){
            {remote->pages[id].address, on_read}, remote, NULL, &request->items[index]};
        if (wire_fabric_read(remote->client->reader.stream->link, &read->read))
            read->request = request;
        return read->request != NULL;
    }
    return false;
}

bool remote_get(struct remote_reads *remote, struct store_request *request)
{
    size_t started = 0;
    while (request->count <= MOST_PAGES && started < request->count &&
           start_read(remote, request, started))
        started++;
    if (started == 0)
        return false;
    request->scratch[READS_LEFT] = started;
    request->scratch[HAS_MISSED] = started < request->count;
    TAILQ_INSERT_TAIL(&remote->waiting, request, link);
    return true;
}
