/* The vault's part of `memblade stat`. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

static void set_number(json_t *object, const char *name, uint64_t value)
{
    json_object_set_new(object, name, json_integer((json_int_t)min_u64(value, INT64_MAX)));
}

/* Takes `text` over. A path need not be UTF-8, but JSON must be. */
static json_t *to_string(char *text)
{
    json_t *string = json_string(text);
    for (char *next = text; !string && *next; next++)
        if ((unsigned char)*next >= 0x80)
            *next = '?';
    if (!string)
        string = json_string(text);
    free(text);
    return string;
}

#define ADD_ALARM(alarms, ...) json_array_append_new(alarms, to_string(must_format(__VA_ARGS__)))

static uint64_t pages_on(const struct vault *vault, int blade)
{
    return blade == NO_BLADE ? 0 : vault->table.copies[blade][COPY_STORED];
}

static const char *state_of(const struct link *link)
{
    if (link->blade != NO_BLADE && record_of(link->vault, link->blade)->lost)
        return "lost";
    if (link->drained && link_copies(link) == 0)
        return "drained";
    if (!link_is_up(link))
        return "down";
    return link->drained ? "draining" : "up";
}

static json_t *describe_blade(const char *name, const char *state,
                              const struct store_status *status, uint64_t pages)
{
    json_t *blade = json_object();
    json_object_set_new(blade, "uri", to_string(must_format("%s", name)));
    json_object_set_new(blade, "state", json_string(state));
    set_number(blade, "capacity_bytes", status->capacity_bytes);
    set_number(blade, "grant_bytes", status->grant_bytes);
    set_number(blade, "used_bytes", status->used_bytes);
    set_number(blade, "room_bytes", status->up ? status->room_bytes : 0);
    set_number(blade, "pages", pages);
    return blade;
}

static void describe_link(const struct link *link, json_t *list, json_t *alarms)
{
    static const struct store_status unresolved = {.problem = "its name does not resolve"};
    const struct store_status *status = link->store ? &link->store->status : &unresolved;
    const char *state = state_of(link);
    if (!link->is_spill)
        json_array_append_new(
            list, describe_blade(link->name, state, status, pages_on(link->vault, link->blade)));
    if (strcmp(state, "down") == 0 && now_ns() >= link->awaited_until_ns)
        ADD_ALARM(alarms, "%s is down: %s", link->name,
                  status->problem ? status->problem : "no answer");
    else if (link_is_up(link) && link->silent_ticks >= STUCK_TICKS)
        ADD_ALARM(alarms, "%s has stopped answering", link->name);
    else if (link_is_up(link) && status->problem)
        ADD_ALARM(alarms, "%s: %s", link->name, status->problem);
    else if (link->is_spill && status->room_bytes == 0)
        ADD_ALARM(alarms, "%s is full; make room on its file system", link->name);
}

static void describe_stray_blade(const struct vault *vault, int blade, json_t *list, json_t *alarms)
{
    const struct blade_record *record = record_of(vault, blade);
    uint64_t pages = pages_on(vault, blade);
    if (record->replaced) {
        ADD_ALARM(alarms, "%s came back without %" PRIu64 " pages that it held", record->name,
                  pages);
        return;
    }
    json_array_append_new(list,
                          describe_blade(record->name, "down", &(struct store_status){0}, pages));
    ADD_ALARM(alarms, "%s holds %" PRIu64 " pages, but the host was started without it",
              record->name, pages);
}

static void describe_health(const struct table_health *health, json_t *alarms)
{
    if (health->unreachable)
        ADD_ALARM(alarms,
                  "%" PRIu64 " pages have no reachable copy, and guests that touch them wait; "
                  "bring their blade back, or declare it lost",
                  health->unreachable);
    else if (health->missing_copies)
        ADD_ALARM(alarms, "%" PRIu64 " mirror copies are missing", health->missing_copies);
    if (health->damaged)
        ADD_ALARM(alarms,
                  "%" PRIu64 " pages have no copy that passes its checksum, and guests that touch "
                  "them wait; declare their blade lost to give up only those pages",
                  health->damaged);
    if (health->lost)
        ADD_ALARM(alarms,
                  "%" PRIu64 " pages are lost; a guest that touches one gets a memory error",
                  health->lost);
}

static uint64_t count_waiting_reads(const struct vault *vault)
{
    uint64_t count = 0;
    const struct task *task;
    TAILQ_FOREACH (task, &vault->tasks, link)
        if (task->is_waiting && !task->is_mending)
            count += count_bits(task->open_pages);
    return count;
}

void vault_describe(const struct vault *vault, json_t *stats)
{
    json_t *list = json_array();
    json_t *alarms = json_array();
    for (size_t i = 0; i < vault->link_count; i++)
        if (vault->links[i]->alias_of == NO_BLADE)
            describe_link(vault->links[i], list, alarms);
    uint64_t spilled = 0;
    uint64_t dropping = 0;
    FOR_EACH_BIT (blade, blades_known(vault)) {
        if (!vault->blades[blade].link && pages_on(vault, blade) > 0)
            describe_stray_blade(vault, blade, list, alarms);
        spilled += record_of(vault, blade)->is_spill ? pages_on(vault, blade) : 0;
        dropping += vault->table.copies[blade][COPY_DROPPING];
    }
    const struct table_health *health = &vault->table.health;
    describe_health(health, alarms);
    json_object_set_new(stats, "blades", list);
    json_object_set_new(stats, "alarms", alarms);
    json_object_set_new(stats, "host_id",
                        json_sprintf("%016" PRIx64, vault->table.header->host_id));
    set_number(stats, "deposits", health->live);
    set_number(stats, "deposit_table_bytes", deposit_table_bytes(&vault->table));
    set_number(stats, "pending_drops", dropping);
    set_number(stats, "missing_copies", health->missing_copies);
    set_number(stats, "lost_pages", health->lost);
    set_number(stats, "checksum_errors", vault->checksum_errors);
    set_number(stats, "kept_pages", vault->kept_pages);
    set_number(stats, "repairs", vault->repairs);
    set_number(stats, "spill_bytes", spilled * PAGE_BYTES);
    set_number(stats, "waiting_reads", count_waiting_reads(vault));
}
