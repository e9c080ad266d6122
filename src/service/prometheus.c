#include "service/prometheus.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"

enum kind {
    GAUGE,   /* a number, or the length of a list */
    COUNTER, /* gets the suffix _total */
    TIME,    /* a counter whose key ends in _ns, shown as _seconds_total */
};

static const struct metric {
    const char *key;
    enum kind kind;
    const char *help;
} known_metrics[] = {
    {"local_limit_bytes", GAUGE, "The budget of local memory."},
    {"local_auto", GAUGE, "1 if the host sets its budget by itself."},
    {"local_bytes", GAUGE, "Local memory in use. A guest's figure leaves out shared frames."},
    {"local_peak_bytes", GAUGE, "The most local memory that was in use at once."},
    {"over_budget_bytes", GAUGE, "Local memory in use beyond the budget."},
    {"managed_bytes", GAUGE, "Guest memory that memblade manages."},
    {"remote_bytes", GAUGE, "Guest memory held on blades."},
    {"shared_bytes", GAUGE, "Memory in shared frames."},
    {"shared_saved_bytes", GAUGE, "Memory saved by sharing identical pages."},
    {"zero_saved_bytes", GAUGE, "Memory saved by dropping pages of zeros."},
    {"unshared_bytes", GAUGE, "Duplicate pages left unshared because of vm.max_map_count."},
    {"table_bytes", GAUGE, "Memory taken by memblade's own tables."},
    {"min_bytes", GAUGE, "The guaranteed minimum."},
    {"max_bytes", GAUGE, "The ceiling, or 0 for none."},
    {"net_saved_bytes", GAUGE, "Memory saved, less memblade's own. May be negative."},
    {"overhead_bytes", GAUGE, "Memory that memblade itself uses."},
    {"embedded_blade_bytes", GAUGE, "Memory that the embedded blade uses."},
    {"demand_bytes", GAUGE, "What the guests would use without memblade."},
    {"keep_free_bytes", GAUGE, "The memory that the host tries to keep free."},
    {"free_bytes", GAUGE, "Free memory, where it is scarcest."},
    {"promised_bytes", GAUGE, "The sum of the guests' minimums."},
    {"slowdown_ppm", GAUGE, "The share of its time that the guest loses, in parts per million."},
    {"slowdown_limit_ppm", GAUGE, "The share that it may lose, or 0 if none is set."},
    {"charged_local_bytes", GAUGE, "Local memory, with shared pages counted in proportion."},
    {"charged_remote_bytes", GAUGE, "Remote memory, with shared pages counted in proportion."},
    {"cgroup_limit_bytes", GAUGE, "The limit of the guest's cgroup, or 0 for none."},
    {"home", GAUGE, "1 while the guest is to keep every page local."},
    {"priority_raised", GAUGE, "1 while the guest's pager has real-time priority."},
    {"unmanaged_bytes", GAUGE, "Guest memory that memblade cannot manage."},
    {"state_room_bytes", GAUGE, "Free space in the file system of the state folder."},
    {"lost_pages", GAUGE, "Pages with no copy left. For a guest, those that it has touched."},
    {"unreachable_pages", GAUGE, "Pages whose every copy is on a blade that is down."},
    {"damaged_pages", GAUGE, "Pages with no copy that passes its checksum."},
    {"kept_pages", COUNTER, "Pages evicted with no write, since their copy was still good."},
    {"frames", GAUGE, "Shared frames."},
    {"guests", GAUGE, "Guests that are running."},
    {"unmanaged", GAUGE, "Processes whose memory could not be managed."},
    {"alarms", GAUGE, "Conditions that need an operator; memblade stat names them."},
    {"missing_copies", GAUGE, "Copies of pages that mirroring has yet to rebuild."},
    {"waiting_reads", GAUGE, "Reads that wait for a blade."},
    {"spill_bytes", GAUGE, "Pages in the spill file."},
    {"capacity_bytes", GAUGE, "Memory that the blade's pool may use."},
    {"logical_bytes", GAUGE, "What hosts have stored, before deduplication and compression."},
    {"stored_bytes", GAUGE, "Memory in use, after deduplication and compression."},
    {"grant_bytes", GAUGE, "The capacity granted to the host."},
    {"used_bytes", GAUGE, "The capacity that the host uses."},
    {"room_bytes", GAUGE, "What the host can still store."},
    {"pages", GAUGE, "Pages held."},
    {"weight", GAUGE, "The part of what is spare that a host or guest gets, relative to others."},
    {"hosts", GAUGE, "Hosts known to the blade."},
    {"connections", GAUGE, "Open connections."},
    {"resident_bytes", GAUGE, "Memory that the pool's files take up."},
    {"slots", GAUGE, "Distinct pages in the pool."},
    {"dedup_saved_bytes", GAUGE, "Memory saved by storing identical pages once."},
    {"compression_saved_bytes", GAUGE, "Memory saved by compression."},
    {"connected", GAUGE, "1 while connected."},
    {"puts", COUNTER, "Pages received."},
    {"gets", COUNTER, "Pages sent. Reads through shared memory are not seen."},
    {"drops", COUNTER, "Pages that hosts gave up."},
    {"dedup_hits", COUNTER, "Pages received that the pool held already."},
    {"full_refusals", COUNTER, "Pages refused for lack of room."},
    {"expired_hosts", COUNTER, "Absent hosts whose pages were dropped."},
    {"faults", COUNTER, "Page faults served."},
    {"remote_reads", COUNTER, "Pages read from blades."},
    {"remote_writes", COUNTER, "Pages written to blades."},
    {"evictions", COUNTER, "Pages evicted from local memory."},
    {"cow_breaks", COUNTER, "Writes that ended the sharing of a page."},
    {"pinned_skips", COUNTER, "Pages left local because they were pinned for I/O."},
    {"scanned_pages", COUNTER, "Pages scanned for sharing."},
    {"checksum_errors", COUNTER, "Pages that came back damaged."},
    {"repairs", COUNTER, "Damaged copies replaced from a mirror."},
    {"refused_peers", COUNTER, "Connections refused or dropped for breaking the rules."},
    {"stall_ns", TIME, "Time that guest threads waited on faults."},
    {"victim_selection_ns", TIME, "Time spent choosing pages to evict."},
    {"scan_cpu_ns", TIME, "CPU time spent scanning for identical pages."},
};

/* Objects of one kind, whose statistics share names and differ in their labels. */
struct subjects {
    const char *prefix;
    const json_t *list;
    const char *label_keys[5];
};

static void write_label_value(FILE *out, const json_t *value)
{
    if (json_is_integer(value))
        fprintf(out, "%lld", json_integer_value(value));
    const unsigned char *text = (const unsigned char *)json_string_value(value);
    for (; text && *text; text++) {
        bool is_c1 = text[0] == 0xc2 && text[1] < 0xa0;
        if (*text == '"' || *text == '\\')
            fprintf(out, "\\%c", *text);
        else if (*text == '\n')
            fputs("\\n", out);
        else if (*text < 0x20 || *text == 0x7f || is_c1) /* the format has no escape for these */
            fprintf(out, "\\\\x%02x", *(text += is_c1));
        else
            fputc(*text, out);
    }
}

/* Everything on a sample's line before its value. `last_label` is ready to print, or "". */
static void begin_sample(FILE *out, const struct subjects *subjects, const json_t *subject,
                         const char *name, const char *last_label)
{
    char separator = '{';
    fprintf(out, "%s_%s", subjects->prefix, name);
    for (const char *const *key = subjects->label_keys; *key; key++) {
        fprintf(out, "%c%s=\"", separator, *key);
        write_label_value(out, json_object_get(subject, *key));
        fputc('"', out);
        separator = ',';
    }
    if (*last_label)
        fprintf(out, "%c%s", separator, last_label);
    fputs(separator == ',' || *last_label ? "} " : " ", out);
}

static void begin_family(FILE *out, const struct subjects *subjects, const char *name,
                         const char *type, const char *help)
{
    fprintf(out, "# HELP %s_%s %s\n", subjects->prefix, name, help);
    fprintf(out, "# TYPE %s_%s %s\n", subjects->prefix, name, type);
}

static double to_seconds(const json_t *ns)
{
    return json_number_value(ns) / 1e9;
}

static void write_metric(FILE *out, const struct subjects *subjects, const struct metric *metric)
{
    static const char *const suffixes[] = {"", "_total", "_seconds_total"};
    size_t stem = strlen(metric->key) - (metric->kind == TIME ? strlen("_ns") : 0);
    char *name = must_format("%.*s%s", (int)stem, metric->key, suffixes[metric->kind]);
    size_t written = 0;
    size_t index;
    const json_t *subject;
    json_array_foreach (subjects->list, index, subject) {
        const json_t *value = json_object_get(subject, metric->key);
        if (!json_is_integer(value) && !json_is_array(value) && !json_is_boolean(value))
            continue;
        if (written++ == 0)
            begin_family(out, subjects, name, metric->kind == GAUGE ? "gauge" : "counter",
                         metric->help);
        begin_sample(out, subjects, subject, name, "");
        if (json_is_array(value))
            fprintf(out, "%zu\n", json_array_size(value));
        else if (json_is_boolean(value))
            fprintf(out, "%d\n", json_is_true(value));
        else if (metric->kind == TIME)
            fprintf(out, "%.9f\n", to_seconds(value));
        else
            fprintf(out, "%lld\n", json_integer_value(value));
    }
    free(name);
}

static void write_stats(FILE *out, const struct subjects *subjects)
{
    for (size_t i = 0; i < COUNT_OF(known_metrics); i++)
        write_metric(out, subjects, &known_metrics[i]);
}

static void write_histogram(FILE *out, const struct subjects *guests, const json_t *guest)
{
    const json_t *latency = json_object_get(guest, "fault_latency");
    const json_t *bounds = json_object_get(latency, "bounds_ns");
    json_int_t total = 0;
    for (size_t i = 0; i <= json_array_size(bounds); i++) {
        char bound[48] = "le=\"+Inf\"";
        if (i < json_array_size(bounds))
            snprintf(bound, sizeof(bound), "le=\"%.10g\"", to_seconds(json_array_get(bounds, i)));
        total += json_integer_value(json_array_get(json_object_get(latency, "counts"), i));
        begin_sample(out, guests, guest, "fault_latency_seconds_bucket", bound);
        fprintf(out, "%lld\n", total);
    }
    begin_sample(out, guests, guest, "fault_latency_seconds_sum", "");
    fprintf(out, "%.9f\n", to_seconds(json_object_get(latency, "sum_ns")));
    begin_sample(out, guests, guest, "fault_latency_seconds_count", "");
    fprintf(out, "%lld\n", total);
}

static void write_agent_versions(FILE *out, const json_t *list)
{
    const struct subjects agents = {
        "memblade_guest", list, {"name", "pid", "group", "agent_version"}};
    if (json_array_size(list) > 0)
        begin_family(out, &agents, "info", "gauge", "The version of the guest's agent.");
    for (size_t i = 0; i < json_array_size(list); i++) {
        begin_sample(out, &agents, json_array_get(list, i), "info", "");
        fputs("1\n", out);
    }
}

static void write_guests(FILE *out, const json_t *list)
{
    const struct subjects guests = {"memblade_guest", list, {"name", "pid", "group"}};
    write_stats(out, &guests);
    write_agent_versions(out, list);
    if (json_array_size(list) > 0)
        begin_family(out, &guests, "fault_latency_seconds", "histogram",
                     "Time to serve a fault on a remote page.");
    for (size_t i = 0; i < json_array_size(list); i++)
        write_histogram(out, &guests, json_array_get(list, i));
}

static void write_blades_of_host(FILE *out, const json_t *list)
{
    static const char *const states[] = {"up", "down", "draining", "drained", "lost"};
    const struct subjects blades = {"memblade_host_blade", list, {"uri"}};
    write_stats(out, &blades);
    if (json_array_size(list) > 0)
        begin_family(out, &blades, "state", "gauge", "1 for the state that the blade is in.");
    size_t index;
    const json_t *blade;
    json_array_foreach (list, index, blade) {
        const char *state = json_string_value(json_object_get(blade, "state"));
        for (size_t i = 0; i < COUNT_OF(states); i++) {
            char label[32];
            snprintf(label, sizeof(label), "state=\"%s\"", states[i]);
            begin_sample(out, &blades, blade, "state", label);
            fprintf(out, "%d\n", state && strcmp(state, states[i]) == 0);
        }
    }
}

/* One sample for each of the daemon's own keys in `counts`. */
static void write_counts(FILE *out, const struct subjects *daemon, const char *name,
                         const char *label_key, json_t *counts)
{
    const char *key;
    const json_t *count;
    json_object_foreach (counts, key, count) {
        char *label = must_format("%s=\"%s\"", label_key, key);
        begin_sample(out, daemon, NULL, name, label);
        fprintf(out, "%lld\n", json_integer_value(count));
        free(label);
    }
}

char *prometheus_render(enum metrics_role role, const json_t *stats)
{
    char *text = NULL;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    json_t *only = json_pack("[O]", stats);
    if (!out)
        log_fatal("out of memory");
    const struct subjects daemon = {
        role == METRICS_HOST ? "memblade_host" : "memblade_blade", only, {NULL}};
    begin_family(out, &daemon, "info", "gauge", "The version that is running.");
    begin_sample(out, &daemon, stats, "info", "version=\"" MEMBLADE_VERSION "\"");
    fputs("1\n", out);
    write_stats(out, &daemon);
    if (role == METRICS_HOST) {
        begin_family(out, &daemon, "alarm", "gauge", "How many alarms of this kind are raised.");
        write_counts(out, &daemon, "alarm", "kind", json_object_get(stats, "alarm_counts"));
        write_guests(out, json_object_get(stats, "guests"));
        write_blades_of_host(out, json_object_get(stats, "blades"));
    } else {
        const struct subjects hosts = {
            "memblade_blade_host", json_object_get(stats, "hosts"), {"name", "id", "tenant"}};
        write_stats(out, &hosts);
        begin_family(out, &daemon, "refused_total", "counter",
                     "Peers and requests refused, by reason.");
        write_counts(out, &daemon, "refused_total", "reason", json_object_get(stats, "refused"));
    }
    json_decref(only);
    if (fclose(out))
        log_fatal("out of memory");
    return text;
}
