/* Opening, recovering and closing the vault. internal.h maps the rest. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "host/vault/internal.h"

#define LAST_DROPS_NS SECONDS(3)
#define KEPT_FREE_SHARE 8 /* of the blades' room is not for copies of local pages */

/* A daemon is the same host after a reboot. A private host is like no other. */
static uint64_t derive_host_id(const struct host_options *options, const char *host_name)
{
    uint64_t id;
    if (options->is_private || !options->listen) {
        fill_random(&id, sizeof(id));
        return id | 1;
    }
    char machine[64] = "";
    char folder[PATH_MAX] = "";
    char identity[PAGE_BYTES] = "";
    file_read_text("/etc/machine-id", machine, sizeof(machine));
    if (options->listen[0] != '/' && !getcwd(folder, sizeof(folder)))
        folder[0] = '\0';
    snprintf(identity, sizeof(identity), "%s %.256s %.2048s %.1024s", machine, host_name, folder,
             options->listen);
    return page_checksum(identity) | 1;
}

static bool add_spill(struct vault *vault, const char *path)
{
    char *uri = must_format("spill:%s", path);
    struct link *link = link_add(vault, uri, uri);
    free(uri);
    if (!link)
        return false;
    link->is_spill = true;
    return link_open(link);
}

static bool add_stores(struct vault *vault, const struct host_options *options,
                       const char *state_dir)
{
    if (options->spill && !add_spill(vault, options->spill))
        return false;
    for (size_t i = 0; i < options->blade_count; i++)
        if (!names_add(vault, options->blades[i]))
            return false;
    if (vault->table.wanted_copies > max_u64(options->blade_count, 1) && !vault->names) {
        log_error("--copies %u needs that many blades; add a --blade for each copy",
                  vault->table.wanted_copies);
        return false;
    }
    return options->blade_count > 0 ||
           embedded_start(vault, options->embedded_blade_arguments, state_dir);
}

static void stop_work(struct vault *vault)
{
    tasks_close(vault);
    mend_close(vault);
    drains_close(vault);
}

static void destroy(struct vault *vault, bool discard)
{
    vault->closing = true;
    names_close(vault);
    stop_work(vault);
    loop_stop_timer(vault->loop, &vault->drop_flush);
    links_close(vault, discard);
    embedded_stop(vault, discard);
    tasks_close(vault); /* again, for the transfers that closing has handed back */
    for (int blade = 0; blade < MAX_BLADES; blade++)
        free(vault->blades[blade].drops.numbers);
    deposit_table_close(&vault->table);
    if (discard)
        unlink(vault->table_path);
    free(vault->table_path);
    free((char *)vault->store_options.host_name);
    free(vault);
}

struct vault *vault_open(struct loop *loop, const struct host_options *options,
                         const char *state_dir, struct vault_owner *owner)
{
    char machine_name[HOST_NAME_MAX + 1] = "";
    gethostname(machine_name, sizeof(machine_name) - 1);
    struct vault *vault = must_allocate(1, sizeof(*vault));
    vault->loop = loop;
    vault->owner = owner;
    vault->table_path = must_format("%s/deposits", state_dir);
    vault->store_options = (struct store_options){
        .loop = loop,
        .host_name = must_format("%s", options->host_name ? options->host_name : machine_name),
        .key_file = options->key_file,
        .insecure = options->insecure,
        .min_bytes = options->blade_min_bytes,
        .max_bytes = options->blade_max_bytes,
        .weight = (uint32_t)max_u64(options->blade_weight, 1),
        .timeout_ns = options->blade_timeout_ns,
    };
    tasks_start(vault);
    uint64_t host_id = derive_host_id(options, vault->store_options.host_name);
    if (!table_open(&vault->table, vault->table_path, host_id,
                    (unsigned)max_u64(options->copies, 1))) {
        destroy(vault, false);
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
    if (add_stores(vault, options, state_dir))
        return vault;
    destroy(vault, vault->table.used == 0);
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
    destroy(vault, is_empty);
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
        if (link->alias_of != NO_BLADE || link->drained ||
            (link->blade != NO_BLADE && record_of(vault, link->blade)->lost))
            continue;
        if (!link_is_up(link) || (vault->slow & bit_at(link->blade)))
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
