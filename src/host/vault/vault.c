/* Opening, recovering and closing the vault. internal.h maps the rest. */
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define LAST_DROPS_NS SECONDS(3)
#define KEPT_FREE_SHARE 8 /* of the blades' room is not for copies of local pages */

static void stop_work(struct vault *vault)
{
    tasks_close(vault);
    mend_close(vault);
    drains_close(vault);
}

static void destroy(struct vault *vault, bool discard, bool guests_remain)
{
    vault->closing = true;
    names_close(vault);
    stop_work(vault);
    loop_stop_timer(vault->loop, &vault->drop_flush);
    links_close(vault, discard, guests_remain);
    lives_close(vault, discard);
    embedded_stop(vault, discard);
    tasks_close(vault); /* again, for the transfers that closing has handed back */
    for (int blade = 0; blade < MAX_BLADES; blade++)
        free(vault->blades[blade].drops.numbers);
    deposit_table_close(&vault->table);
    if (discard) {
        unlink(vault->table_path);
        unlink(vault->roster_path);
    }
    free(vault->state_dir);
    free(vault->table_path);
    free(vault->roster_path);
    free((char *)vault->store_options.key_file);
    free((char *)vault->store_options.host_name);
    free(vault);
}

struct vault *vault_open(struct loop *loop, const struct vault_options *options,
                         const char *state_dir, struct vault_owner *owner)
{
    char machine_name[HOST_NAME_MAX + 1] = "";
    gethostname(machine_name, sizeof(machine_name) - 1);
    struct vault *vault = must_allocate(1, sizeof(*vault));
    vault->loop = loop;
    vault->owner = owner;
    vault->no_priority = options->no_priority;
    vault->state_dir = must_format("%s", state_dir);
    vault->table_path = must_format("%s/" TABLE_FILE, state_dir);
    vault->roster_path = must_format("%s/stores", state_dir);
    vault->store_options = (struct store_options){
        .loop = loop,
        .host_name = must_format("%s", options->host_name ? options->host_name : machine_name),
        .min_bytes = options->blade_min_bytes,
        .max_bytes = options->blade_max_bytes,
        .weight = (uint32_t)max_u64(options->blade_weight, 1),
        .timeout_ns = options->blade_timeout_ns,
    };
    tasks_start(vault);
    uint64_t host_id = lives_start(vault, options);
    if (!table_open(&vault->table, vault->table_path, host_id,
                    (unsigned)max_u64(options->copies, 1))) {
        destroy(vault, false, false);
        return NULL;
    }
    vault->store_options.host_id = vault->table.header->host_id;
    vault->store_options.holds_nothing = vault->table.used == 0;
    vault->store_options.has_new_state = !blades_known(vault);
    vault->random = vault->table.header->next_key;
    vault->recovering = vault->table.health.live > 0;
    drops_start(vault);
    mend_start(vault);
    links_start(vault);
    if (roster_start(vault, options))
        return vault;
    destroy(vault, vault->table.used == 0, false);
    return NULL;
}

bool vault_adopt(struct vault *vault, uint32_t deposit)
{
    if (!deposit_is_live(vault, deposit))
        return false;
    table_set_flags(&vault->table, deposit, 0, DEPOSIT_ORPHANED);
    return true;
}

void vault_finish_recovery(struct vault *vault)
{
    for (uint32_t number = 1; number < vault->table.header->end; number++)
        if (deposit_at(vault, number)->flags & DEPOSIT_ORPHANED)
            vault_drop(vault, number);
    vault->recovering = false;
    mend_now(vault);
}

/* The blades on which something would be left behind if we stopped now. */
static blade_set blades_in_use(const struct vault *vault)
{
    blade_set in_use = 0;
    for (size_t i = 0; i < vault->link_count; i++) {
        const struct link *link = vault->links[i];
        if (link_copies(link) > 0 && !record_of(vault, link->blade)->lost &&
            !(link->is_embedded && embedded_is_disposable(vault->embedded)))
            in_use |= bit_at(link->blade);
    }
    return in_use;
}

static bool drop_everything(struct vault *vault)
{
    stop_work(vault);
    if (!blades_in_use(vault))
        return true;
    for (uint32_t number = 1; number < vault->table.header->end; number++) {
        if (deposit_at(vault, number)->flags & DEPOSIT_FILLING)
            table_set_flags(&vault->table, number, DEPOSIT_LIVE, DEPOSIT_FILLING);
        vault_drop(vault, number);
    }
    drops_flush(vault);
    uint64_t deadline = now_ns() + LAST_DROPS_NS;
    while (blades_in_use(vault) && now_ns() < deadline)
        loop_step(vault->loop, TICK_NS);
    FOR_EACH_BIT (blade, blades_in_use(vault))
        log_warning("%s did not answer, and still holds pages that nobody needs",
                    record_of(vault, blade)->name);
    return !blades_in_use(vault);
}

bool vault_close(struct vault *vault, bool last)
{
    bool is_empty = last && drop_everything(vault);
    destroy(vault, is_empty, !last);
    return is_empty;
}

struct vault_place vault_place(const struct vault *vault, uint32_t deposit)
{
    if (!deposit_is_live(vault, deposit))
        return (struct vault_place){0};
    const struct deposit *entry = deposit_at(vault, deposit);
    if (!entry->place || !(deposit_blades(entry, COPY_STORED) & bit_at(entry->place_blade)))
        return (struct vault_place){0};
    return (struct vault_place){record_of(vault, entry->place_blade)->arena, entry->place};
}

int vault_arena(struct vault *vault, uint32_t arena, uint64_t group)
{
    FOR_EACH_BIT (blade, vault->up) {
        struct store *store = vault->blades[blade].link->store;
        if (record_of(vault, blade)->arena == arena && store->ops->arena)
            return store->ops->arena(store, group);
    }
    return -1;
}

/* A copy in the embedded blade would take the memory that paging is there to save. */
bool vault_has_plenty(const struct vault *vault)
{
    uint64_t room = 0;
    uint64_t used = 0;
    FOR_EACH_BIT (blade, vault->up & ~vault->table.spills) {
        const struct link *link = vault->blades[blade].link;
        if (link_is_leaving(link) || link->is_embedded)
            continue;
        room += status_of(vault, blade)->room_bytes;
        used += status_of(vault, blade)->used_bytes;
    }
    return room > (room + used) / KEPT_FREE_SHARE;
}

bool vault_awaits_a_store(const struct vault *vault)
{
    for (size_t i = 0; i < vault->link_count; i++) {
        const struct link *link = vault->links[i];
        if (link->alias_of != NO_BLADE || link_is_leaving(link))
            continue;
        if (link->blade == NO_BLADE || (!record_of(vault, link->blade)->lost &&
                                        !(vault->up & ~vault->slow & bit_at(link->blade))))
            return true;
    }
    return false;
}

void vault_reserve(struct vault *vault, uint64_t deposits)
{
    table_reserve(&vault->table, deposits);
    if (deposits > 0)
        tasks_reserve(vault);
}

struct vault_memory vault_memory(const struct vault *vault)
{
    struct stat table;
    struct vault_memory memory = {0};
    if (fstat(vault->table.fd, &table) == 0)
        memory.overhead_bytes = (uint64_t)table.st_blocks * S_BLKSIZE;
    embedded_add_memory(vault, &memory);
    return memory;
}
