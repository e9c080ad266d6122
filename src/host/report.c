#include "host/report.h"

#include <math.h>
#include <string.h>

#include "base/clock.h"
#include "host/advice.h"
#include "host/alarms.h"
#include "host/balance.h"
#include "host/savings.h"
#include "host/tally.h"
#include "service/alarm.h"

#define REPORT_VERSION 1
#define SHORT_ALARM_NS SECONDS(30)
#define MAX_REMEMBERED 256

static const char *const stat_names[STAT_COUNT] = {
    [STAT_FAULTS] = "faults",
    [STAT_REMOTE_READS] = "remote_reads",
    [STAT_REMOTE_WRITES] = "remote_writes",
    [STAT_EVICTIONS] = "evictions",
    [STAT_COW_BREAKS] = "cow_breaks",
    [STAT_PINNED_SKIPS] = "pinned_skips",
    [STAT_VICTIM_SELECTION_NS] = "victim_selection_ns",
    [STAT_STALL_NS] = "stall_ns",
    [STAT_SCAN_CPU_NS] = "scan_cpu_ns",
    [STAT_SCANNED_PAGES] = "scanned_pages",
    [STAT_MANAGED] = "managed_bytes",
    [STAT_LOCAL] = "local_bytes",
    [STAT_SHARED] = "shared_bytes",
    [STAT_REMOTE] = "remote_bytes",
    [STAT_ZERO_SAVED] = "zero_saved_bytes",
    [STAT_UNSHARED] = "unshared_bytes",
    [STAT_TABLES] = "table_bytes",
};

static json_t *describe_latency(const struct stats *stats)
{
    json_t *bounds = json_array(), *counts = json_array();
    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        if (i + 1 < LATENCY_BUCKETS)
            json_array_append_new(bounds, json_count(MICROSECONDS(1) << i));
        json_array_append_new(counts, json_count(stat_get(&stats->latency_counts[i])));
    }
    return json_pack("{so so so}", "bounds_ns", bounds, "counts", counts, "sum_ns",
                     json_count(stat_get(&stats->latency_sum_ns)));
}

static json_t *describe_advice(const struct guest *guest)
{
    static const uint64_t percents[] = {50, 75, 100, 125, 150, 200, 300};
    struct refault_history history;
    sizing_history(guest, &history);
    json_t *advice = json_array();
    /* An allowance can be far more than a guest with room to spare has a use for. */
    uint64_t now = held_pages(guest->header->allowance, guest_local_pages(guest));
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        uint64_t pages = now * percents[i] / 100;
        double percent = advice_percent(&history, (int64_t)pages - (int64_t)now);
        if (percent >= 0)
            json_array_append_new(
                advice, json_pack("{so so}", "local_bytes", json_count(pages * PAGE_BYTES),
                                  "remote_reads_percent", json_count((uint64_t)lround(percent))));
    }
    return advice;
}

static void describe_limits(const struct guest *guest, json_t *object)
{
    const struct guest_sizing *sizing = &guest->sizing;
    json_put_count(object, "min_bytes", guest->header->terms.min_bytes);
    json_put_count(object, "max_bytes", guest->header->terms.max_bytes);
    json_put_count(object, "cgroup_limit_bytes", pressure_cgroup_limit(guest));
    json_put_count(object, "weight", limits_weight(guest));
    json_put_count(object, "slowdown_limit_ppm", limits_slowdown(guest) * 100);
    json_put_count(object, "slowdown_ppm", (uint64_t)lround(sizing->slowdown.measured * 1e6));
    json_put_count(object, "home", sizing->is_coming_home);
    json_put_count(object, "charged_local_bytes", sizing->charged_local * PAGE_BYTES);
    json_put_count(object, "charged_remote_bytes", sizing->charged_remote * PAGE_BYTES);
}

static json_t *describe_guest(const struct guest *guest)
{
    static const struct stats none;
    const struct stats *stats = guest->channel ? &guest->channel->stats : &none;
    const struct guest_header *header = guest->header;
    json_t *object = json_pack("{so sI so}", "name", json_text(header->name), "pid",
                               (json_int_t)header->pid, "group", json_text(header->terms.group));
    describe_limits(guest, object);
    for (enum statistic which = 0; which < STAT_COUNT; which++)
        json_put_count(object, stat_names[which], guest_stat(guest, which));
    uint64_t away = min_u64(guest->evicted_frames * PAGE_BYTES, guest_stat(guest, STAT_SHARED));
    json_put_count(object, "remote_bytes", guest_stat(guest, STAT_REMOTE) + away);
    json_put_count(object, "shared_bytes", guest_stat(guest, STAT_SHARED) - away);
    json_object_set_new(object, "fault_latency", describe_latency(stats));
    json_object_set_new(object, "advice", describe_advice(guest));
    alarms_describe_guest(guest, object);
    return object;
}

static void remember(json_t *list, json_t *item)
{
    if (json_array_size(list) == MAX_REMEMBERED)
        json_array_remove(list, 0);
    json_array_append_new(list, item);
}

void report_departure(const struct guest *guest)
{
    struct host *host = guest->host;
    balance_local_pages(host); /* for the peak */
    for (enum statistic which = 0; which < STAT_COUNTERS; which++)
        host->totals[which] += guest_stat(guest, which);
    if (host->options->is_private && guest->channel)
        remember(host->departed, describe_guest(guest));
}

void report_unmanaged(struct host *host, const char *name, pid_t pid, const char *reason)
{
    remember(host->unmanaged, json_pack("{so si so}", "name", json_text(name), "pid", pid, "reason",
                                        json_text(reason)));
}

static void describe_memory(struct host *host, const uint64_t *sums, json_t *report)
{
    uint64_t frames = 0, filled = 0, records = 0;
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link) {
        frames += group->frame_count;
        filled += group->filled_frame_count;
        records += group->record_count;
    }
    uint64_t local = balance_local_pages(host);
    json_put_count(report, "local_limit_bytes", host->limit_pages * PAGE_BYTES);
    json_put_count(report, "local_bytes", local * PAGE_BYTES);
    json_put_count(report, "local_peak_bytes", host->balance.peak_pages * PAGE_BYTES);
    json_put_count(report, "over_budget_bytes", excess_u64(local, host->limit_pages) * PAGE_BYTES);
    /* Pages that a blade has handed back are remote to their guests, but not to us. */
    json_put_count(
        report, "remote_bytes",
        excess_u64(sums[STAT_REMOTE] + frames * PAGE_BYTES, host->filled_frames * PAGE_BYTES));
    json_put_count(report, "shared_bytes", filled * PAGE_BYTES);
    json_put_count(report, "shared_saved_bytes",
                   excess_u64(sums[STAT_SHARED], frames * PAGE_BYTES));
    json_put_count(report, "frames", host->filled_frames);
    json_put_count(report, "records", records);
}

static void describe_pressure(struct host *host, json_t *report)
{
    const struct pressure *pressure = &host->pressure;
    bool is_auto = host->options->local_bytes == LOCAL_AUTO;
    json_put_count(report, "local_auto", is_auto);
    json_put_count(report, "free_bytes", pressure->free_bytes);
    json_put_count(report, "keep_free_bytes", is_auto ? pressure->keep_free_bytes : 0);
    json_put_count(report, "promised_bytes",
                   limits_promised_pages(host, PROMISED_TO_ALL) * PAGE_BYTES);
    if (pressure->short_since_ns && now_ns() - pressure->short_since_ns > SHORT_ALARM_NS)
        alarm_add(report, "memory_short",
                  json_text("less than half of --keep-free is free, on the machine or in a guest's "
                            "cgroup, and paging does not help; add a network blade, lower the "
                            "guests' --min, or stop something"));
}

json_t *report_host(struct host *host)
{
    balance_sweep(host);
    uint64_t sums[STAT_COUNT] = {0};
    memcpy(sums, host->totals, sizeof(host->totals));
    json_t *guests = json_copy(host->departed);
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        guest_collect(guest, false);
    tally_guests(host);
    TAILQ_FOREACH (guest, &host->guests, link) {
        for (enum statistic which = 0; which < STAT_COUNT; which++)
            sums[which] += guest_stat(guest, which);
        json_array_append_new(guests, describe_guest(guest));
    }
    json_t *report = json_pack("{si ss}", "version", REPORT_VERSION, "policy",
                               policy_name(host->options->policy));
    savings_describe(host, report);
    for (enum statistic which = 0; which < STAT_COUNT; which++)
        json_put_count(report, stat_names[which], sums[which]);
    describe_memory(host, sums, report);
    json_put_count(report, "refused_peers", host->refused_peers);
    json_object_set_new(report, "guests", guests);
    json_object_set(report, "unmanaged", host->unmanaged);
    vault_describe(host->vault, report);
    describe_pressure(host, report);
    alarms_describe(host, report);
    return report;
}

static uint64_t pages_at_risk(const struct guest *guest, const struct vault_loss *loss)
{
    uint64_t pages = 0;
    for (uint32_t hold = 1; hold < guest->hold_capacity; hold++) {
        const struct record *record = &guest->group->records[guest->records[hold]];
        pages += guest->records[hold] && !record->filled && record->deposit &&
                 vault_would_lose(guest->host->vault, loss, record->deposit);
    }
    /* The others are copies of pages that it also has. */
    uint64_t remote = guest_stat(guest, STAT_REMOTE) / PAGE_BYTES + tally_shared_away(guest);
    return guest->channel ? min_u64(pages, remote) : pages;
}

json_t *report_loss(struct host *host, const char *uri)
{
    struct vault_loss loss;
    const char *refusal = vault_foresee_loss(host->vault, uri, &loss);
    if (refusal)
        return json_pack("{so}", "error", json_text(refusal));
    balance_sweep(host);
    json_t *guests = json_array();
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        guest_collect(guest, true);
        uint64_t pages = pages_at_risk(guest, &loss);
        if (pages > 0)
            json_array_append_new(
                guests, json_pack("{so sI so}", "name", json_text(guest->header->name), "pid",
                                  (json_int_t)guest->header->pid, "lost_pages", json_count(pages)));
    }
    return json_pack("{so}", "guests", guests);
}
