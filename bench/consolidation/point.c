/* Max goes first, and what its guests really use sets everyone else's local memory: enough for half
 * of the most guests. That is measured anew at each point, because the databases grow. */
#include "consolidation/point.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "harness/rounds.h"

#define OFFERED_SHARE 0.4   /* of the machine's throughput, when Max is full */
#define LIMIT_MULTIPLE 50   /* of a lone guest's mean time for a transaction */
#define LIMIT_QUANTILE 0.90 /* TPC-C sets its limits on this one */
#define LOAD_ROUNDS 2
#define CALIBRATION_TURNS 3
#define WARM_UP_TURN 500 /* transactions; about as long as a measured turn */

struct entrant {
    const struct experiment *experiment;
    struct fleet *fleet;
    json_t *row;
    struct fleet_stats before;
};

struct point {
    struct experiment *experiment;
    size_t guests;
    struct guest_memory each;
    uint64_t budget;
    struct entrant entrants[EXPERIMENT_MAX_FLEETS]; /* one for each fleet */
};

static struct work run_turn(const struct fleet *fleet, size_t guests, struct load load)
{
    fleet_resume(fleet, false);
    struct work work = clients_run(fleet->clients, guests, &load);
    fleet_pause(fleet);
    return work;
}

static void warm_up(const struct point *point, const struct fleet *fleet)
{
    uint64_t total = point->experiment->warm_up;
    for (uint64_t done = 0; done < total; done += WARM_UP_TURN)
        run_turn(fleet, fleet->count,
                 (struct load){.transactions = min_u64(WARM_UP_TURN, total - done)});
}

static void calibrate(struct experiment *experiment)
{
    if (!experiment->load_ns || (experiment->rate && experiment->limit_ns))
        return;
    /* Brief, because it grows one of the databases that the budget is taken from. */
    struct load load = {.transactions = min_u64(experiment->warm_up, 2 * WARM_UP_TURN)};
    double speeds[CALIBRATION_TURNS];
    for (size_t i = 0; i < COUNT_OF(speeds); i++)
        speeds[i] = run_turn(&experiment->fleets[0], 1, load).per_second;
    double lone = quantile(speeds, COUNT_OF(speeds), 0.5);
    uint64_t cores = min_u64((uint64_t)sysconf(_SC_NPROCESSORS_ONLN), experiment->capacity);
    if (!experiment->rate)
        experiment->rate =
            (uint64_t)ceil(OFFERED_SHARE * lone * (double)cores / (double)experiment->capacity);
    if (!experiment->limit_ns)
        experiment->limit_ns = (uint64_t)(LIMIT_MULTIPLE * 1e9 / lone);
    log_info("offering each guest %" PRIu64 " transactions a second, with a limit of %.1f ms",
             experiment->rate, (double)experiment->limit_ns / 1e6);
}

static void prepare_max(struct point *point)
{
    struct fleet *max = &point->experiment->fleets[0];
    log_info("%zu-guest point: starting Max", point->guests);
    fleet_grow(max, point->guests, 0, point->each);
    warm_up(point, max);
    point->each = fleet_mean_memory(max);
    point->budget = point->each.pageable * point->experiment->capacity / 2;
}

static bool is_beyond_base(const struct point *point)
{
    return 2 * point->guests > point->experiment->capacity;
}

static void mark_full(struct point *point, size_t index)
{
    point->experiment->full[index] = true;
    fleet_close(&point->experiment->fleets[index]);
}

static void prepare_others(struct point *point)
{
    struct experiment *experiment = point->experiment;
    struct fleet *fleets = experiment->fleets;
    for (size_t i = 1; i < experiment->fleet_count; i++) {
        const struct configuration *configuration = fleets[i].configuration;
        if (!configuration->shares && !configuration->pages && is_beyond_base(point))
            mark_full(point, i);
        if (experiment->full[i])
            continue;
        log_info("%zu-guest point: starting %s", point->guests, configuration->name);
        fleet_grow(&fleets[i], point->guests, point->budget, point->each);
    }

    bool any_shares = false;
    for (size_t i = 1; i < experiment->fleet_count; i++) {
        if (fleets[i].count && fleets[i].configuration->shares) {
            fleet_resume(&fleets[i], true);
            any_shares = true;
        }
    }
    sleep_ns(any_shares ? experiment->settle_ns : 0);
    for (size_t i = 1; i < experiment->fleet_count; i++)
        fleet_pause(&fleets[i]);

    log_info("%zu-guest point: warming up", point->guests);
    for (size_t i = 1; i < experiment->fleet_count; i++)
        if (fleets[i].count)
            warm_up(point, &fleets[i]);
}

static double used_bytes(const struct point *point)
{
    return (double)(point->each.pageable * point->guests);
}

static json_t *start_row(const struct point *point, const struct fleet *fleet)
{
    const struct guest_recipe *recipe = &fleet->recipe->guest;
    bool emulated = recipe->vm_image && strcmp(recipe->accel, "tcg") == 0;
    const char *kind = recipe->vm_image ? "KVM VMs" : "native";
    json_t *row =
        json_pack("{ss sI ss sb ss sb}", "configuration", fleet->configuration->name, "guests",
                  (json_int_t)point->guests, "kind", emulated ? "emulated VMs" : kind, "emulated",
                  emulated, "outcome", "does not fit", "fits", false);
    stat_set(row, "used_bytes", used_bytes(point));
    if (fleet->configuration->limited)
        stat_set(row, "budget_bytes", (double)point->budget);
    return row;
}

/* Records where the memory is, and retires a fleet that needs more than it has. */
static void judge_memory(struct point *point, size_t index)
{
    struct fleet *fleet = &point->experiment->fleets[index];
    struct entrant *entrant = &point->entrants[index];
    *entrant = (struct entrant){point->experiment, fleet, .row = start_row(point, fleet)};
    if (!fleet->count)
        return;
    const struct fleet_stats *stats = &entrant->before;
    entrant->before = fleet_stats(fleet);
    stat_set(entrant->row, "local_bytes", stats->local_bytes);
    stat_set(entrant->row, "remote_bytes", stats->remote_bytes);
    stat_set(entrant->row, "shared_fraction", stats->shared_saved_bytes / used_bytes(point));
    stat_set(entrant->row, "zero_saved_bytes", stats->zero_saved_bytes);
    if (fleet->configuration->shares && !fleet->configuration->pages) {
        stat_set(entrant->row, "saved_fraction", 1 - stats->local_bytes / used_bytes(point));
        if (is_beyond_base(point) && stats->local_bytes > (double)point->budget) {
            mark_full(point, index);
            return;
        }
    }
    json_object_set_new(entrant->row, "outcome", json_string("fits"));
    json_object_set_new(entrant->row, "fits", json_true());
}

static json_t *measure_saturated(const void *context)
{
    const struct entrant *entrant = context;
    struct load load = {.duration_ns = entrant->experiment->turn_ns};
    struct work work = run_turn(entrant->fleet, entrant->fleet->count, load);
    return json_pack("{sf sf}", "throughput", work.per_second, "transactions",
                     (double)work.transactions);
}

static json_t *measure_offered(const void *context)
{
    const struct entrant *entrant = context;
    struct load load = {.duration_ns = entrant->experiment->load_ns / LOAD_ROUNDS,
                        .rate = (double)entrant->experiment->rate};
    run_turn(entrant->fleet, entrant->fleet->count, load);
    return json_object(); /* the clients keep the response times */
}

/* Returns how many sides there are. Max is the first, and the kernel's is the last if present. */
static size_t race(struct point *point, const char *what, json_t *(*measure)(const void *),
                   uint64_t rounds, struct side sides[EXPERIMENT_MAX_FLEETS])
{
    size_t count = 0;
    for (size_t i = 0; i < point->experiment->fleet_count; i++) {
        const struct entrant *entrant = &point->entrants[i];
        if (entrant->fleet->count)
            sides[count++] =
                (struct side){entrant->fleet->configuration->name, measure, .context = entrant};
    }
    log_info("%zu-guest point: measuring %s", point->guests, what);
    rounds_run(NULL, sides, count, rounds);
    return count;
}

static void record_paging(const struct side *side)
{
    const struct entrant *entrant = side->context;
    struct fleet_stats after = fleet_stats(entrant->fleet);
    double transactions = 0;
    for (size_t i = 0; i < json_array_size(side->samples); i++)
        transactions += stat_of(json_array_get(side->samples, i), "transactions");
    double reads = after.remote_reads - entrant->before.remote_reads;
    stat_set(entrant->row, "remote_reads", reads);
    stat_set(entrant->row, "remote_writes", after.remote_writes - entrant->before.remote_writes);
    stat_set(entrant->row, "reads_per_transaction", reads / transactions);
}

static void race_saturated(struct point *point)
{
    struct side sides[EXPERIMENT_MAX_FLEETS];
    size_t count =
        race(point, "saturated throughput", measure_saturated, point->experiment->rounds, sides);
    const struct side *last = &sides[count - 1];
    bool has_peer = ((const struct entrant *)last->context)->fleet->swap;
    for (size_t i = 0; i < count; i++) {
        const struct entrant *entrant = sides[i].context;
        stat_set_spread(entrant->row, "throughput", side_spread(&sides[i], "throughput"));
        stat_set_spread(entrant->row, "versus_max", side_ratio(&sides[i], sides, "throughput"));
        if (has_peer && entrant->fleet->host && entrant->fleet->configuration->pages)
            stat_set_spread(entrant->row, "versus_ksm", side_ratio(&sides[i], last, "throughput"));
        record_paging(&sides[i]);
    }
    rounds_free(sides, count);
}

static void record_response_times(const struct entrant *entrant)
{
    const struct fleet *fleet = entrant->fleet;
    double limit_ns = (double)entrant->experiment->limit_ns;
    double within = 0, worst_p90 = 0, worst_p99 = 0;
    for (size_t i = 0; i < fleet->count; i++) {
        double p90 = client_response_ns(fleet->clients[i], LIMIT_QUANTILE);
        within += p90 <= limit_ns;
        worst_p90 = fmax(worst_p90, p90);
        worst_p99 = fmax(worst_p99, client_response_ns(fleet->clients[i], 0.99));
    }
    clients_forget_times(fleet->clients, fleet->count);
    stat_set(entrant->row, "offered_rate", (double)entrant->experiment->rate);
    stat_set(entrant->row, "limit_ms", limit_ns / 1e6);
    stat_set(entrant->row, "guests_within_limit", within);
    stat_set(entrant->row, "worst_p90_ms", worst_p90 / 1e6);
    stat_set(entrant->row, "worst_p99_ms", worst_p99 / 1e6);
}

static void race_offered(struct point *point)
{
    struct side sides[EXPERIMENT_MAX_FLEETS];
    size_t count =
        race(point, "response times at a fixed load", measure_offered, LOAD_ROUNDS, sides);
    for (size_t i = 0; i < count; i++)
        record_response_times(sides[i].context);
    rounds_free(sides, count);
}

void point_measure(struct experiment *experiment, size_t guests)
{
    struct point point = {.experiment = experiment, .guests = guests};
    prepare_max(&point);
    calibrate(experiment);
    prepare_others(&point);
    for (size_t i = 0; i < experiment->fleet_count; i++)
        judge_memory(&point, i);
    race_saturated(&point);
    if (experiment->load_ns)
        race_offered(&point);
    for (size_t i = 0; i < experiment->fleet_count; i++)
        results_add(&experiment->results, point.entrants[i].row);
}
