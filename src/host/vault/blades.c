/* Which incarnation of a blade is where, and which of them should get the next page. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "host/vault/internal.h"

shelf_set shelves_known(const struct vault *vault)
{
    shelf_set known = 0;
    for (int shelf = 0; shelf < MAX_SHELVES; shelf++)
        if (record_of(vault, shelf)->incarnation)
            known |= bit_at(shelf);
    return known;
}

static bool is_reusable(const struct vault *vault, int shelf)
{
    const uint64_t *copies = vault->table.copies[shelf];
    return !vault->shelves[shelf].link &&
           copies[COPY_WRITING] + copies[COPY_HELD] + copies[COPY_DROPPING] == 0;
}

/* Redis counts everybody's pages as used, so it cannot tell us. */
static void warn_of_leftovers(const struct link *link)
{
    uint64_t bytes = link->store->status.used_bytes;
    if (bytes > 0 && strncmp(link->uri, "redis:", strlen("redis:")) != 0)
        log_warning("%s has %s from an earlier life of this host; to free it, stop the host and "
                    "run `memblade set --blade %s --forget %016" PRIx64 "`",
                    link->name, format_size(bytes).text, link->name,
                    link->vault->table.header->host_id);
}

int shelf_find(struct link *link)
{
    struct vault *vault = link->vault;
    uint64_t incarnation = link->store->status.incarnation;
    for (int shelf = 0; shelf < MAX_SHELVES; shelf++) {
        if (record_of(vault, shelf)->incarnation != incarnation)
            continue;
        if (link->store->status.used_bytes > 0 || vault->table.copies[shelf][COPY_HELD] == 0)
            return shelf;
        /* The blade was told to forget this host. For us it is a new one. */
        record_of(vault, shelf)->incarnation = vault->table.header->next_key++;
    }
    for (int shelf = 0; shelf < MAX_SHELVES; shelf++) {
        if (!is_reusable(vault, shelf))
            continue;
        warn_of_leftovers(link);
        uint32_t arena = (uint32_t)vault->table.header->next_arena++;
        *record_of(vault, shelf) = (struct shelf_record){
            .incarnation = incarnation, .arena = arena, .is_spill = link->is_spill};
        return shelf;
    }
    return NO_SHELF;
}

/* Its held copies stay in the table: it may yet be started again with the right file. */
static void retire(struct link *link)
{
    struct vault *vault = link->vault;
    uint64_t pages = vault->table.copies[link->shelf][COPY_HELD];
    if (pages > 0)
        log_warning("%s has come back without the %s that it held for this host", link->name,
                    format_size(pages * PAGE_BYTES).text);
    record_of(vault, link->shelf)->replaced = true;
    vault->shelves[link->shelf].link = NULL;
    drops_abandon(vault, link->shelf);
}

void shelf_attach(struct link *link, int shelf)
{
    struct vault *vault = link->vault;
    struct shelf_record *record = record_of(vault, shelf);
    struct link *previous = vault->shelves[shelf].link;
    if (link->shelf != NO_SHELF && link->shelf != shelf)
        retire(link);
    if (previous && previous != link) {
        previous->shelf = NO_SHELF;
        link->drained |= previous->drained;
    }
    link->shelf = shelf;
    vault->shelves[shelf].link = link;
    record->replaced = false;
    record->lost = false;
    record->drained = link->drained;
    snprintf(record->name, sizeof(record->name), "%s", link->name);
}

shelf_set shelves_open(const struct vault *vault)
{
    shelf_set open = 0;
    FOR_EACH_BIT (shelf, vault->up & ~vault->slow) {
        const struct link *link = vault->shelves[shelf].link;
        bool is_full = link->full_until_ns && now_ns() < link->full_until_ns;
        if (!link->drained && !is_full && shelf_excess_bytes(vault, shelf) == 0)
            open |= bit_at(shelf);
    }
    return open;
}

shelf_set shelves_with_room(const struct vault *vault)
{
    shelf_set roomy = 0;
    FOR_EACH_BIT (shelf, vault->up)
        if (status_of(vault, shelf)->room_bytes >= PAGE_BYTES)
            roomy |= bit_at(shelf);
    return roomy;
}

uint64_t shelf_excess_bytes(const struct vault *vault, int shelf)
{
    const struct store_status *status = status_of(vault, shelf);
    const uint64_t *copies = vault->table.copies[shelf];
    if (status->used_bytes <= status->grant_bytes)
        return 0;
    /* Compression and deduplication make a page cost less than its size. */
    uint64_t page_cost = status->used_bytes / max_u64(copies[COPY_HELD] + copies[COPY_DROPPING], 1);
    return excess_u64(status->used_bytes - status->grant_bytes, copies[COPY_DROPPING] * page_cost);
}

/* Never 0: a blade that last reported no room is still asked if there is no other. */
static uint64_t weight_of(const struct vault *vault, int shelf)
{
    return status_of(vault, shelf)->room_bytes / PAGE_BYTES + 1;
}

int shelf_choose(struct vault *vault, shelf_set candidates)
{
    uint64_t total = 0;
    int choice = NO_SHELF;
    FOR_EACH_BIT (shelf, candidates) {
        uint64_t weight = weight_of(vault, shelf);
        total += weight;
        if (next_random(vault) % total < weight)
            choice = shelf;
    }
    return choice;
}
