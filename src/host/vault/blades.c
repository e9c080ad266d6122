/* Which blade is where, and which of them should get the next page. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "host/vault/internal.h"

blade_set blades_known(const struct vault *vault)
{
    blade_set known = 0;
    for (int blade = 0; blade < MAX_BLADES; blade++)
        if (record_of(vault, blade)->incarnation)
            known |= bit_at(blade);
    return known;
}

static bool is_reusable(const struct vault *vault, int blade)
{
    const uint64_t *copies = vault->table.copies[blade];
    return !vault->blades[blade].link &&
           copies[COPY_WRITING] + copies[COPY_STORED] + copies[COPY_DROPPING] == 0;
}

/* Redis counts everybody's pages as used, so it cannot tell us. */
static void warn_of_leftovers(const struct link *link)
{
    uint64_t bytes = link->store->status.used_bytes;
    if (bytes > 0 && !starts_with(link->uri, "redis:"))
        log_warning("%s has %s from an earlier life of this host; to free it, once no guest is "
                    "left, stop the host and "
                    "run `memblade set --blade %s --forget %016" PRIx64 "`",
                    link->name, format_size(bytes).text, link->name,
                    link->vault->table.header->host_id);
}

int blade_find(struct link *link)
{
    struct vault *vault = link->vault;
    uint64_t incarnation = link->store->status.incarnation;
    for (int blade = 0; blade < MAX_BLADES; blade++) {
        if (record_of(vault, blade)->incarnation != incarnation)
            continue;
        if (link->store->status.used_bytes > 0 || vault->table.copies[blade][COPY_STORED] == 0)
            return blade;
        /* The blade was told to forget this host. For us it is a new one. */
        record_of(vault, blade)->incarnation = vault->table.header->next_key++;
    }
    for (int blade = 0; blade < MAX_BLADES; blade++) {
        if (!is_reusable(vault, blade))
            continue;
        warn_of_leftovers(link);
        uint32_t arena = (uint32_t)vault->table.header->next_arena++;
        *record_of(vault, blade) = (struct blade_record){
            .incarnation = incarnation, .arena = arena, .is_spill = link->is_spill};
        return blade;
    }
    return NO_BLADE;
}

/* Its stored copies stay in the table: it may yet be started again with the right file. */
static void retire(struct link *link)
{
    struct vault *vault = link->vault;
    uint64_t pages = vault->table.copies[link->blade][COPY_STORED];
    if (pages > 0)
        log_warning("%s has come back without the %s that it held for this host", link->name,
                    format_size(pages * PAGE_BYTES).text);
    record_of(vault, link->blade)->replaced = true;
    vault->blades[link->blade].link = NULL;
    drops_abandon(vault, link->blade);
}

void blade_attach(struct link *link, int blade)
{
    struct vault *vault = link->vault;
    struct blade_record *record = record_of(vault, blade);
    struct link *previous = vault->blades[blade].link;
    if (link->blade != NO_BLADE && link->blade != blade)
        retire(link);
    if (previous && previous != link) {
        previous->blade = NO_BLADE;
        link->drained |= previous->drained;
    }
    link->blade = blade;
    vault->blades[blade].link = link;
    record->replaced = false;
    record->lost = false;
    record->drained = link->drained;
    snprintf(record->name, sizeof(record->name), "%s", link->name);
}

blade_set blades_open(const struct vault *vault)
{
    blade_set open = 0;
    FOR_EACH_BIT (blade, vault->up & ~vault->slow) {
        const struct link *link = vault->blades[blade].link;
        bool is_full = link->full_until_ns && now_ns() < link->full_until_ns;
        if (!link_is_leaving(link) && !is_full && blade_excess_bytes(vault, blade) == 0)
            open |= bit_at(blade);
    }
    return open;
}

blade_set blades_with_room(const struct vault *vault)
{
    blade_set roomy = 0;
    FOR_EACH_BIT (blade, vault->up)
        if (status_of(vault, blade)->room_bytes >= PAGE_BYTES)
            roomy |= bit_at(blade);
    return roomy;
}

uint64_t blade_excess_bytes(const struct vault *vault, int blade)
{
    const struct store_status *status = status_of(vault, blade);
    const uint64_t *copies = vault->table.copies[blade];
    if (status->used_bytes <= status->grant_bytes)
        return 0;
    /* Compression and deduplication make a page cost less than its size. */
    uint64_t page_cost =
        status->used_bytes / max_u64(copies[COPY_STORED] + copies[COPY_DROPPING], 1);
    return excess_u64(status->used_bytes - status->grant_bytes, copies[COPY_DROPPING] * page_cost);
}

/* Never 0: a blade that last reported no room is still asked if there is no other. */
static uint64_t weight_of(const struct vault *vault, int blade)
{
    return status_of(vault, blade)->room_bytes / PAGE_BYTES + 1;
}

int blade_choose(struct vault *vault, blade_set candidates)
{
    uint64_t total = 0;
    int choice = NO_BLADE;
    FOR_EACH_BIT (blade, candidates) {
        uint64_t weight = weight_of(vault, blade);
        total += weight;
        if (next_random(vault) % total < weight)
            choice = blade;
    }
    return choice;
}
