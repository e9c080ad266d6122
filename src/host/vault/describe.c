/* The vault's part of `memblade stat`. */
#include <inttypes.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"
#include "service/alarm.h"
#include "service/json_values.h"

#define ADD_ALARM(stats, kind, ...) alarm_add(stats, kind, json_format(__VA_ARGS__))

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
    return link_is_leaving(link) ? "draining" : "up";
}

static json_t *describe_blade(const char *name, const char *state,
                              const struct store_status *status, uint64_t pages)
{
    json_t *blade = json_object();
    json_object_set_new(blade, "uri", json_text(name));
    json_object_set_new(blade, "state", json_string(state));
    json_put_count(blade, "capacity_bytes", status->capacity_bytes);
    json_put_count(blade, "grant_bytes", status->grant_bytes);
    json_put_count(blade, "used_bytes", status->used_bytes);
    json_put_count(blade, "room_bytes", status->up ? status->room_bytes : 0);
    json_put_count(blade, "pages", pages);
    return blade;
}

static void describe_link(const struct link *link, json_t *list, json_t *stats)
{
    static const struct store_status unresolved = {.problem = "its name does not resolve"};
    const struct store_status *status = link->store ? &link->store->status : &unresolved;
    const char *state = state_of(link);
    if (!link->is_spill)
        json_array_append_new(
            list, describe_blade(link->name, state, status, pages_on(link->vault, link->blade)));
    if (link->is_embedded && embedded_has_failed(link->vault))
        ADD_ALARM(stats, "embedded_blade_failed",
                  "the embedded blade keeps failing; see the host's log for the cause, then send "
                  "the host SIGHUP");
    else if (strcmp(state, "down") == 0 && now_ns() >= link->awaited_until_ns)
        ADD_ALARM(stats, "blade_down", "%s is down: %s", link->name,
                  status->problem ? status->problem : "no answer");
    else if (link_is_up(link) && link->silent_ticks >= STUCK_TICKS)
        ADD_ALARM(stats, "blade_silent", "%s has stopped answering", link->name);
    else if (link_is_up(link) && status->problem)
        ADD_ALARM(stats, "blade_problem", "%s: %s", link->name, status->problem);
    else if (link->is_retiring && link_pages(link) > 0 && mend_is_stuck(link->vault))
        ADD_ALARM(stats, "blade_unnamed",
                  "%s is no longer named, but %" PRIu64
                  " pages cannot leave it; keep it running, and make room on the other blades",
                  link->name, link_pages(link));
    else if (link->is_spill && !link->is_retiring && status->room_bytes == 0)
        ADD_ALARM(stats, "spill_full",
                  "%s is full; make room on its file system, or raise ulimit -f", link->name);
}

static void describe_stray_blade(const struct vault *vault, int blade, json_t *list, json_t *stats)
{
    const struct blade_record *record = record_of(vault, blade);
    uint64_t pages = pages_on(vault, blade);
    if (record->replaced) {
        ADD_ALARM(stats, "blade_emptied", "%s came back without %" PRIu64 " pages that it held",
                  record->name, pages);
        return;
    }
    json_array_append_new(list,
                          describe_blade(record->name, "down", &(struct store_status){0}, pages));
    ADD_ALARM(stats, "blade_unnamed",
              "%s holds %" PRIu64
              " pages, but the host cannot open it; see its log, and name it again",
              record->name, pages);
}

static void describe_health(const struct table_health *health, json_t *stats)
{
    if (health->unreachable)
        ADD_ALARM(stats, "pages_unreachable",
                  "%" PRIu64 " pages have no reachable copy, and guests that touch them wait; "
                  "bring their blade back, or declare it lost",
                  health->unreachable);
    else if (health->missing_copies)
        ADD_ALARM(stats, "copies_missing", "%" PRIu64 " mirror copies are missing",
                  health->missing_copies);
    if (health->damaged)
        ADD_ALARM(stats, "pages_damaged",
                  "%" PRIu64 " pages have no copy that passes its checksum, and guests that touch "
                  "them wait; declare their blade lost to give up only those pages",
                  health->damaged);
    if (health->lost)
        ADD_ALARM(stats, "pages_lost",
                  "%" PRIu64 " pages are lost; a guest that touches one gets a memory error",
                  health->lost);
}

void vault_describe(const struct vault *vault, json_t *stats)
{
    json_t *list = json_array();
    if (!json_object_get(stats, "alarms"))
        json_object_set_new(stats, "alarms", json_array());
    for (size_t i = 0; i < vault->link_count; i++)
        if (vault->links[i]->alias_of == NO_BLADE)
            describe_link(vault->links[i], list, stats);
    uint64_t spilled = 0;
    uint64_t dropping = 0;
    FOR_EACH_BIT (blade, blades_known(vault)) {
        if (!vault->blades[blade].link && pages_on(vault, blade) > 0)
            describe_stray_blade(vault, blade, list, stats);
        spilled += record_of(vault, blade)->is_spill ? pages_on(vault, blade) : 0;
        dropping += vault->table.copies[blade][COPY_DROPPING];
    }
    const struct table_health *health = &vault->table.health;
    describe_health(health, stats);
    if (vault->table.is_full)
        ADD_ALARM(stats, "deposit_table_full", "%s " TABLE_IS_FULL, vault->table_path);
    json_object_set_new(stats, "blades", list);
    json_object_set_new(stats, "host_id",
                        json_sprintf("%016" PRIx64, vault->table.header->host_id));
    json_put_count(stats, "deposits", health->live);
    json_put_count(stats, "deposit_table_bytes", deposit_table_bytes(&vault->table));
    json_put_count(stats, "pending_drops", dropping);
    json_put_count(stats, "missing_copies", health->missing_copies);
    json_put_count(stats, "unreachable_pages", health->unreachable);
    json_put_count(stats, "damaged_pages", health->damaged);
    json_put_count(stats, "lost_pages", health->lost);
    json_put_count(stats, "checksum_errors", vault->checksum_errors);
    json_put_count(stats, "kept_pages", vault->kept_pages);
    json_put_count(stats, "repairs", vault->repairs);
    json_put_count(stats, "spill_bytes", spilled * PAGE_BYTES);
    json_put_count(stats, "waiting_reads", tasks_waiting_reads(vault));
}
