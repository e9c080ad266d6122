/* Puts, gets and drops. A key is looked up only among its own host's references, so no request can
 * name another's page. */
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "blade/server.h"

#define CATCH_UP_FACTOR 4

struct batch {
    struct server *server;
    struct known_host *host;
    struct keyspace *keyspace; /* NULL if the host has nothing in the group */
    uint16_t count;
    uint64_t pack_at_ns;
    bool dedup;
    struct wire_item items[WIRE_BATCH_PAGES];
    struct wire_result results[WIRE_BATCH_PAGES];
    uint32_t slots[WIRE_BATCH_PAGES];
};

static enum wire_code note_damage(struct batch *batch, const char *what)
{
    batch->server->checksum_errors++;
    if (log_is_due(&batch->server->damage_logged_ns))
        log_warning("a page %s host %s does not match its checksum", what,
                    batch->host->account.name);
    return WIRE_DAMAGED;
}

static enum wire_code note_full(struct batch *batch)
{
    struct server *server = batch->server;
    struct known_host *host = batch->host;
    struct put_rules rules = host_put_rules(server, host);
    host->shortage = NULL;
    if (rules.room_bytes >= PAGE_BYTES && rules.may_add)
        host->shortage = arena_file_explain(
            batch->keyspace ? batch->keyspace->arena->chunks.file.refusal : server->pool.refusal);
    server->full_refusals++;
    if (server->stop.is_asked || !log_is_due(&server->full_logged_ns))
        return WIRE_FULL;
    const char *shortage = host->shortage ? host->shortage : room_shortage(server);
    if (shortage)
        log_warning("no room for host %s below the capacity, since %s", host->account.name,
                    shortage);
    else
        log_warning("full for host %s, which uses %s: raise --capacity, or add a blade",
                    host->account.name, format_size(host_status(server, host).used_bytes).text);
    return WIRE_FULL;
}

static enum wire_code put_page(struct batch *batch, size_t i, const char *page)
{
    struct wire_item item = batch->items[i];
    if (page_checksum(page) != item.checksum)
        return note_damage(batch, "sent by");
    struct put_rules rules = host_put_rules(batch->server, batch->host);
    rules.pack_at_ns = batch->pack_at_ns;
    rules.reverses_dedup = batch->keyspace && batch->keyspace->dedup != batch->dedup;
    if (batch->keyspace)
        batch->slots[i] = keyspace_put(batch->keyspace, item.key, item.checksum, page, rules);
    if (!batch->slots[i])
        return note_full(batch);
    batch->host->shortage = NULL;
    batch->server->puts++;
    return WIRE_OK;
}

/* When room is short, the pages that were spared catch up faster than new ones come. One-sided
 * readers remember a slot's bytes, so theirs must not move soon after. */
static void plan_packing(struct batch *batch, bool is_hot)
{
    struct server *server = batch->server;
    struct wire_status status = host_status(server, batch->host);
    if (room_is_short(server) || status.room_bytes < status.used_bytes + batch->count * PAGE_BYTES)
        pool_pack_due(&server->pool, UINT64_MAX, (size_t)CATCH_UP_FACTOR * batch->count);
    else if (is_hot && batch->host->writer->origin.transport != WIRE_OFI)
        batch->pack_at_ns = now_ns() + BLADE_COLD_AFTER_NS;
}

static void put_pages(struct batch *batch, struct wire_batch scope, const char *pages)
{
    struct server *server = batch->server;
    room_refresh(server);
    if (!batch->keyspace && !room_shortage(server))
        batch->keyspace = pool_add_keyspace(&server->pool, &batch->host->account, scope.group,
                                            scope.flags & WIRE_DEDUP);
    if (batch->keyspace) {
        batch->keyspace->idle_ticks = 0;
        direct_lend(batch->host, batch->keyspace);
    }
    /* Every grant includes the same spare room, so divide again well before it runs out. */
    server->added_bytes += batch->count * PAGE_BYTES;
    if (server->added_bytes > server->spare_bytes / 2)
        hosts_divide(server);
    batch->dedup = scope.flags & WIRE_DEDUP;
    plan_packing(batch, scope.flags & WIRE_HOT);
    for (size_t i = 0; i < batch->count; i++)
        batch->results[i].code = put_page(batch, i, pages + i * PAGE_BYTES);
    upkeep_enforce_capacity(server);
}

static enum wire_code get_page(struct batch *batch, size_t i, char *page)
{
    uint32_t slot = batch->keyspace ? keyspace_find(batch->keyspace, batch->items[i].key) : 0;
    if (!slot)
        return WIRE_ABSENT;
    if (!arena_unpack(batch->keyspace->arena, slot, page) ||
        page_checksum(page) != batch->items[i].checksum)
        return note_damage(batch, "kept for");
    batch->slots[i] = slot;
    batch->server->gets++;
    return WIRE_OK;
}

/* Returns how many bytes of pages it wrote. */
static size_t get_pages(struct batch *batch, char *pages)
{
    size_t length = 0;
    for (size_t i = 0; i < batch->count; i++) {
        batch->results[i].code = get_page(batch, i, pages + length);
        if (batch->results[i].code == WIRE_OK)
            length += PAGE_BYTES;
    }
    return length;
}

static void drop_pages(struct batch *batch)
{
    for (size_t i = 0; batch->keyspace && i < batch->count; i++)
        keyspace_drop(batch->keyspace, batch->items[i].key);
    batch->host->shortage = NULL;
    batch->server->drops += batch->count;
}

static void write_results(struct batch *batch, struct wire_results prefix, char *out)
{
    char *remotes = out + sizeof(prefix) + batch->count * sizeof(struct wire_result);
    for (size_t i = 0; i < batch->count; i++) {
        uint32_t slot = batch->slots[i];
        if (slot && batch->keyspace->lent)
            batch->results[i].place = arena_place(batch->keyspace->arena, slot);
        if (prefix.flags & WIRE_HAS_REMOTES) {
            struct wire_remote remote = {0};
            if (slot)
                remote = direct_expose(batch->host, batch->keyspace, slot);
            memcpy(remotes + i * sizeof(remote), &remote, sizeof(remote));
        }
    }
    memcpy(out, &prefix, sizeof(prefix));
    memcpy(out + sizeof(prefix), batch->results, batch->count * sizeof(struct wire_result));
}

/* Sends the results; for a get, it first fetches the pages straight into the reply. */
static void answer(struct connection *connection, const struct wire_header *request,
                   struct batch *batch)
{
    const struct connection *reader = batch->host->reader;
    bool has_remotes = request->type != WIRE_DROP && batch->server->offers_direct_reads && reader &&
                       reader->origin.transport == WIRE_OFI;
    struct wire_results prefix = {host_status(batch->server, batch->host),
                                  has_remotes ? WIRE_HAS_REMOTES : 0};
    size_t each = sizeof(struct wire_result) + (has_remotes ? sizeof(struct wire_remote) : 0);
    size_t length = sizeof(prefix) + batch->count * each;
    size_t page_bytes = request->type == WIRE_DROP ? 0 : batch->count * PAGE_BYTES;
    bool is_get = request->type == WIRE_GET;
    char *out = wire_stream_begin(connection->stream, length + (is_get ? page_bytes : 0));
    if (is_get)
        length += get_pages(batch, out + length);
    else
        batch->host->told = prefix.status;
    write_results(batch, prefix, out);
    struct wire_header header = {WIRE_RESULTS, batch->count, (uint32_t)length, request->id};
    reply_commit(connection, header, page_bytes);
}

static bool is_well_formed(const struct connection *connection, const struct wire_header *header)
{
    bool fits_role = connection->role == WIRE_READER
                         ? header->type == WIRE_GET
                         : header->type == WIRE_PUT || header->type == WIRE_DROP;
    size_t each = sizeof(struct wire_item) + (header->type == WIRE_PUT ? PAGE_BYTES : 0);
    return fits_role && header->count <= WIRE_BATCH_PAGES &&
           header->length == sizeof(struct wire_batch) + header->count * each;
}

void batch_handle(struct connection *connection, const struct wire_header *header, const char *body)
{
    struct wire_batch scope = {0};
    if (is_well_formed(connection, header))
        memcpy(&scope, body, sizeof(scope));
    if (scope.group == 0 || scope.flags & ~(uint64_t)(WIRE_DEDUP | WIRE_HOT)) {
        connection_refuse(connection, REFUSED_MALFORMED, "malformed request of type %u",
                          header->type);
        return;
    }
    struct batch batch = {.server = connection->server,
                          .host = connection->host,
                          .keyspace = pool_find_keyspace(&connection->host->account, scope.group),
                          .count = header->count};
    size_t item_bytes = header->count * sizeof(struct wire_item);
    memcpy(batch.items, body + sizeof(scope), item_bytes);
    if (header->type == WIRE_PUT)
        put_pages(&batch, scope, body + sizeof(scope) + item_bytes);
    else if (header->type == WIRE_DROP)
        drop_pages(&batch);
    answer(connection, header, &batch);
    if (header->type != WIRE_GET)
        hosts_rebalance(batch.server);
}
