/* Lets a host read one group's arena by itself: through a descriptor on shared memory, and through
 * registered windows on a fabric. A host is shown only arenas in which it holds pages. */
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "blade/server.h"
#include "net/fabric.h"

#define WINDOW_BYTES ARENA_GROWTH_BYTES

struct exposure {
    struct window {
        struct fabric_region *region;
        struct wire_window start;
        bool is_tried;
    } *windows;
    size_t count;
};

static void send_group(struct known_host *host, enum wire_type type,
                       const struct keyspace *keyspace)
{
    struct wire_header header = {.type = (uint16_t)type, .length = sizeof(keyspace->group)};
    reply_send(host->writer, header, &keyspace->group);
}

void direct_lend(struct known_host *host, struct keyspace *keyspace)
{
    struct connection *writer = host->writer;
    if (keyspace->lent || writer->origin.transport != WIRE_SHM ||
        !writer->server->offers_direct_reads)
        return;
    int fd = arena_file_lend(&keyspace->arena->chunks.file);
    if (fd < 0)
        return;
    wire_socket_pass_fd(writer->stream->link, fd);
    send_group(host, WIRE_ARENA, keyspace);
    keyspace->lent = true;
}

static struct window *window_at(struct keyspace *keyspace, size_t index)
{
    if (!keyspace->exposure) {
        keyspace->exposure = must_allocate(1, sizeof(*keyspace->exposure));
        keyspace->arena->pins++;
        keyspace->arena->chunks.file.keeps_addresses = true;
    }
    struct exposure *exposure = keyspace->exposure;
    if (index >= exposure->count) {
        exposure->windows = must_resize(exposure->windows, index + 1, sizeof(struct window));
        memset(exposure->windows + exposure->count, 0,
               (index + 1 - exposure->count) * sizeof(struct window));
        exposure->count = index + 1;
    }
    return &exposure->windows[index];
}

static bool locate(struct known_host *host, struct keyspace *keyspace, uint64_t offset,
                   struct wire_window *place)
{
    struct window *window = window_at(keyspace, offset / WINDOW_BYTES);
    uint64_t within = offset % WINDOW_BYTES;
    if (!window->is_tried) {
        char *memory = keyspace->arena->chunks.file.base + (offset - within);
        window->region =
            wire_fabric_expose(host->reader->stream->link, memory, WINDOW_BYTES, &window->start);
        window->is_tried = true;
    }
    *place = (struct wire_window){window->start.address + within, window->start.key};
    return window->region != NULL;
}

struct wire_remote direct_expose(struct known_host *host, struct keyspace *keyspace, uint32_t slot)
{
    struct wire_remote remote = {.slot_word = arena_slot(keyspace->arena, slot)->word};
    if (locate(host, keyspace, table_offset(&keyspace->arena->slots, slot), &remote.record) &&
        locate(host, keyspace, slot_offset(remote.slot_word), &remote.data))
        return remote;
    return (struct wire_remote){0};
}

void direct_withdraw(struct known_host *host, struct keyspace *keyspace)
{
    if (keyspace->lent && host->writer)
        send_group(host, WIRE_RELEASE, keyspace);
    keyspace->lent = false;
    struct exposure *exposure = keyspace->exposure;
    if (!exposure)
        return;
    for (size_t i = 0; i < exposure->count; i++)
        if (exposure->windows[i].region)
            wire_fabric_hide(exposure->windows[i].region);
    free(exposure->windows);
    free(exposure);
    keyspace->exposure = NULL;
    keyspace->arena->pins--;
}
