/* A host's identity, and freeing what its earlier boots left on blades.
 *
 * The boot id is part of a host id, so clones never share one. An earlier life's pages are freed
 * only if all of this holds:
 *  - its file is on this disk, and names another boot;
 *  - the file has this machine's fingerprint, which a clone that copied it does not;
 *  - it was a life of this daemon, or of a private host, and its state folder has gone;
 *  - the store does not see it connected. If it ever does, the file is a clone's copy after all.
 */
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/file.h"
#include "host/vault/history.h"
#include "host/vault/internal.h"
#include "store/machine.h"

#define MAX_LIVES_IN_A_BOOT 1024
#define FORGOTTEN_AFTER_SECONDS (UINT64_C(90) * 86400)
#define RETRY_NS SECONDS(2)
/* Asking makes a blade probe the connection, which a rebooted machine resets. */
#define SECOND_OPINION_NS MILLISECONDS(300)

/* What one earlier life may have left in one store. */
struct leftover {
    LIST_ENTRY(leftover) siblings;
    struct vault *vault;
    uint64_t host_id;
    char *store_name;
    bool is_from_this_boot; /* so its guests may be running: that is for the operator to say */
    bool is_asked;
    bool seemed_connected;
    struct timer timer;
    struct store_request request;
};

struct lives {
    char boot_id[BOOT_ID_BYTES];
    uint64_t machine;
    uint64_t lineage;
    bool has_warned;
    LIST_HEAD(, leftover) leftovers;
};

static uint64_t derive_lineage(const struct vault_options *options, const char *host_name)
{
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

static uint64_t derive_id(const struct lives *lives, uint64_t ordinal)
{
    return XXH3_64bits_withSeed(lives->boot_id, BOOT_ID_BYTES,
                                (lives->lineage ^ lives->machine) + ordinal) |
           1;
}

static void free_leftover(struct leftover *leftover)
{
    loop_stop_timer(leftover->vault->loop, &leftover->timer);
    LIST_REMOVE(leftover, siblings);
    free(leftover->store_name);
    free(leftover);
}

static void strike_off(struct leftover *leftover)
{
    struct life life;
    if (history_load(leftover->host_id, &life)) {
        struct life rest = life;
        rest.stores = (struct wire_buffer){0};
        for (const char *name; (name = fields_take(&life.stores));)
            if (strcmp(name, leftover->store_name) != 0)
                fields_add(&rest.stores, name);
        history_save(&rest);
        wire_buffer_clear(&rest.stores);
    }
    wire_buffer_clear(&life.stores);
    free_leftover(leftover);
}

static void answered(struct store_request *request)
{
    struct leftover *leftover = CONTAINER_OF(request, struct leftover, request);
    int status = request->items[0].status;
    leftover->is_asked = false;
    if (status == 0) {
        log_info("%s is rid of the pages of host %016" PRIx64 ", from an earlier boot",
                 leftover->store_name, leftover->host_id);
        strike_off(leftover);
    } else if (status == -EPERM) {
        log_warning("cannot free the pages of host %016" PRIx64 ", from an earlier boot, on %s: "
                    "allow its user +scan +hkeys, and restart the host",
                    leftover->host_id, leftover->store_name);
        free_leftover(leftover);
    } else if (leftover->seemed_connected) {
        log_warning("host %016" PRIx64
                    " is alive on %s, so this machine is a clone of its machine; "
                    "leaving its pages alone",
                    leftover->host_id, leftover->store_name);
        strike_off(leftover);
    } else {
        leftover->seemed_connected = status == -EBUSY;
        loop_start_timer(leftover->vault->loop, &leftover->timer,
                         status == -EBUSY ? SECOND_OPINION_NS : RETRY_NS);
    }
}

static void ask(struct timer *timer)
{
    struct leftover *leftover = CONTAINER_OF(timer, struct leftover, timer);
    const struct vault *vault = leftover->vault;
    for (size_t i = 0; i < vault->link_count && !leftover->is_asked; i++) {
        struct link *link = vault->links[i];
        if (!link_is_up(link) || strcmp(link->name, leftover->store_name) != 0)
            continue;
        leftover->request =
            (struct store_request){.verb = STORE_FORGET, .group = 1, .count = 1, .done = answered};
        leftover->request.items[0].key = leftover->host_id;
        leftover->is_asked = true;
        store_submit(link->store, &leftover->request);
        return;
    }
    if (leftover->seemed_connected && !leftover->is_asked)
        strike_off(leftover); /* later, its absence would prove nothing */
}

void lives_link_came_up(struct link *link)
{
    struct vault *vault = link->vault;
    for (struct leftover *leftover = LIST_FIRST(&vault->lives->leftovers), *next; leftover;
         leftover = next) {
        next = LIST_NEXT(leftover, siblings);
        if (strcmp(leftover->store_name, link->name) != 0)
            continue;
        if (!leftover->is_from_this_boot) {
            loop_start_timer(vault->loop, &leftover->timer, 0);
            continue;
        }
        log_warning("%s may have pages of host %016" PRIx64 ", an earlier life of this one with "
                    "another state folder; once its guests have gone, run `memblade set --blade %s "
                    "--forget %016" PRIx64 "`",
                    link->name, leftover->host_id, link->name, leftover->host_id);
        free_leftover(leftover);
    }
}

static void note_leftovers(struct vault *vault, struct life *life)
{
    struct lives *lives = vault->lives;
    bool is_this_boot = strcmp(life->boot_id, lives->boot_id) == 0;
    if (!is_this_boot && history_is_older_than(life->host_id, FORGOTTEN_AFTER_SECONDS) &&
        life->lineage != lives->lineage) {
        history_remove(life->host_id);
        return;
    }
    bool is_ours = life->lineage ? life->lineage == lives->lineage : !is_this_boot;
    if (!is_ours || life->machine != lives->machine || !life->boot_id[0] || !lives->boot_id[0] ||
        table_read_host_id(life->state_dir) == life->host_id ||
        table_read_host_id(vault->state_dir) == life->host_id)
        return;
    for (const char *name; (name = fields_take(&life->stores));) {
        struct leftover *leftover = must_allocate(1, sizeof(*leftover));
        leftover->vault = vault;
        leftover->host_id = life->host_id;
        leftover->store_name = must_format("%s", name);
        leftover->is_from_this_boot = is_this_boot;
        leftover->timer.expired = ask;
        LIST_INSERT_HEAD(&lives->leftovers, leftover, siblings);
    }
}

static void read_history(struct vault *vault)
{
    size_t count;
    uint64_t *ids = history_list(&count);
    for (size_t i = 0; i < count; i++) {
        struct life life;
        if (history_load(ids[i], &life))
            note_leftovers(vault, &life);
        wire_buffer_clear(&life.stores);
    }
    free(ids);
}

uint64_t lives_start(struct vault *vault, const struct vault_options *options)
{
    struct lives *lives = vault->lives = must_allocate(1, sizeof(*lives));
    machine_read_boot_id(lives->boot_id);
    lives->machine = machine_fingerprint();
    if (!options->is_private && options->listen)
        lives->lineage = derive_lineage(options, vault->store_options.host_name);
    read_history(vault);
    for (uint64_t ordinal = 0; lives->lineage && ordinal < MAX_LIVES_IN_A_BOOT; ordinal++)
        if (!history_has(derive_id(lives, ordinal)))
            return derive_id(lives, ordinal);
    uint64_t id;
    fill_random(&id, sizeof(id));
    return id | 1;
}

static bool outlasts_a_reboot(const struct link *link)
{
    return !link->is_spill && !(link->is_embedded && embedded_is_disposable(link->vault->embedded));
}

void lives_record(struct vault *vault)
{
    struct lives *lives = vault->lives;
    char state_dir[PATH_MAX];
    /* The first release took the lineage as its id, which clones may share. */
    if (vault->table.header->host_id == lives->lineage || !realpath(vault->state_dir, state_dir))
        return;
    struct life life = {.host_id = vault->table.header->host_id,
                        .boot_id = lives->boot_id,
                        .machine = lives->machine,
                        .lineage = lives->lineage,
                        .state_dir = state_dir};
    for (size_t i = 0; i < vault->link_count; i++)
        if (outlasts_a_reboot(vault->links[i]))
            fields_add(&life.stores, vault->links[i]->name);
    int error = history_save(&life);
    wire_buffer_clear(&life.stores);
    if (error && !lives->has_warned)
        log_info("cannot write in %s: %s; after a reboot, old pages stay on the blades until "
                 "`memblade set --forget`; MEMBLADE_HISTORY_DIR names another folder",
                 history_folder(), strerror(-error));
    lives->has_warned |= error != 0;
}

void lives_close(struct vault *vault, bool has_ended)
{
    if (has_ended)
        history_remove(vault->table.header->host_id);
    for (struct leftover *leftover = LIST_FIRST(&vault->lives->leftovers), *next; leftover;
         leftover = next) {
        next = LIST_NEXT(leftover, siblings);
        free_leftover(leftover);
    }
    free(vault->lives);
}
