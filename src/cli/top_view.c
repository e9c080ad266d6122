#include "cli/top_view.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "cli/stats.h"
#include "service/grid.h"

struct row {
    const json_t *guest;
    const json_t *earlier; /* NULL: no rates yet */
    double faults_per_second;
    double stall_percent;
    double rank;
};

const char *top_order_name(enum top_order order)
{
    static const char *const names[ORDER_COUNT] = {"local", "remote", "faults", "slowdown", "name"};
    return names[order];
}

static const json_t *find_earlier(const json_t *guest, const json_t *host)
{
    size_t index;
    const json_t *earlier;
    json_array_foreach (json_object_get(host, "guests"), index, earlier) {
        if (json_get_count(earlier, "pid") == json_get_count(guest, "pid"))
            return earlier;
    }
    return NULL;
}

static double growth_per_ns(const struct row *row, const char *key, uint64_t elapsed_ns)
{
    uint64_t growth =
        excess_u64(json_get_count(row->guest, key), json_get_count(row->earlier, key));
    return row->earlier ? (double)growth / (double)max_u64(elapsed_ns, 1) : 0;
}

static struct row make_row(const json_t *guest, const json_t *host_before, uint64_t elapsed_ns,
                           enum top_order order)
{
    struct row row = {.guest = guest, .earlier = find_earlier(guest, host_before)};
    row.faults_per_second = growth_per_ns(&row, "faults", elapsed_ns) * 1e9;
    row.stall_percent = growth_per_ns(&row, "stall_ns", elapsed_ns) * 100;
    if (json_object_get(guest, "slowdown_ppm"))
        row.stall_percent = (double)json_get_count(guest, "slowdown_ppm") / 1e4;
    const double ranks[ORDER_COUNT] = {
        [ORDER_LOCAL] = (double)stat_charged(guest, "local_bytes"),
        [ORDER_REMOTE] = (double)stat_charged(guest, "remote_bytes"),
        [ORDER_FAULTS] = row.faults_per_second,
        [ORDER_STALL] = row.stall_percent,
    };
    row.rank = ranks[order];
    return row;
}

static int compare_rows(const void *left, const void *right)
{
    const struct row *a = left;
    const struct row *b = right;
    if (a->rank != b->rank)
        return a->rank > b->rank ? -1 : 1;
    return strverscmp(stat_text(a->guest, "name"), stat_text(b->guest, "name"));
}

static void add_row(struct grid *grid, const struct row *row)
{
    grid_add(grid, "%s", stat_text(row->guest, "name"));
    grid_add(grid, "%7" PRIu64, json_get_count(row->guest, "pid"));
    grid_add(grid, "%5s", brief_size(stat_charged(row->guest, "local_bytes")).text);
    grid_add(grid, "%s", brief_size(json_get_count(row->guest, "shared_bytes")).text);
    grid_add(grid, "%s", brief_size(stat_charged(row->guest, "remote_bytes")).text);
    if (!row->earlier) {
        while (grid->count % grid->columns)
            grid_add(grid, "-");
        return;
    }
    const json_t *latency = json_object_get(row->guest, "fault_latency");
    const json_t *before = json_object_get(row->earlier, "fault_latency");
    grid_add(grid, "%s", brief_count(row->faults_per_second).text);
    grid_add(grid, "%6s", latency_mean(latency, before).text);
    grid_add(grid, "%6s", latency_p99(latency, before).text);
    grid_add(grid, "%.*f%%", row->stall_percent < 9.95, row->stall_percent);
}

void top_view_guests(FILE *out, const struct top_sample *now, const struct top_sample *before,
                     enum top_order order, size_t width)
{
    const json_t *guests = json_object_get(now->host, "guests");
    size_t count = json_array_size(guests);
    struct row *rows = must_allocate(count, sizeof(*rows));
    for (size_t i = 0; i < count; i++)
        rows[i] = make_row(json_array_get(guests, i), before->host,
                           now->taken_ns - before->taken_ns, order);
    qsort(rows, count, sizeof(*rows), compare_rows);
    struct grid grid = grid_start("GUEST,PID,LOCAL,SHARED,REMOTE,FAULT/s,MEAN,P99,SLOW", 1);
    for (size_t i = 0; i < count; i++)
        add_row(&grid, &rows[i]);
    grid_finish(&grid, out, width);
    free(rows);
}
