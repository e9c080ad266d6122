/* The report's figures 6, 7 and 8, and the same against the blade's latency. */
#include <inttypes.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"
#include "commands.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "paging/rig.h"
#include "proto/policy.h"

#define MOST_POINTS 16
/* Few, because each remote read may take milliseconds. */
#define SWEEP_ACCESSES_PER_PAGE 10

struct sweeps {
    uint64_t size, accesses, sweep_size, rounds;
    uint64_t guests[MOST_POINTS], latencies[MOST_POINTS];
    size_t guest_points, latency_points;
};

static const struct column columns[] = {
    {"sweep", "Sweep", CELL_TEXT},
    {"guests", "Guests", CELL_NUMBER},
    {"latency_us", "Added us", CELL_NUMBER},
    {"policy", "Policy", CELL_TEXT},
    {"remote_reads", "Remote reads", CELL_NUMBER},
    {"remote_accesses", "With writes", CELL_NUMBER},
    {"victim_selection_seconds", "Seconds selecting", CELL_NUMBER},
    {"seconds", "Seconds", CELL_NUMBER},
    {"time_vs_round_robin", "Time against round-robin", CELL_SPREAD},
    {0},
};

static json_t *describe(const char *sweep, const struct rig_plan *plan, const struct side *side,
                        const struct side *round_robin)
{
    static const char *const keys[] = {"remote_reads", "remote_writes", "remote_accesses",
                                       "victim_selection_seconds", "seconds"};
    json_t *row = json_pack("{ss ss}", "sweep", sweep, "policy", plan->policy);
    stat_set(row, "guests", (double)plan->guests);
    stat_set(row, "latency_ns", (double)plan->latency_ns);
    stat_set(row, "latency_us", (double)plan->latency_ns / 1e3);
    stat_set(row, "guest_bytes", (double)plan->mstress.size);
    stat_set(row, "guest_accesses", (double)plan->accesses);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        stat_set_spread(row, keys[i], side_spread(side, keys[i]));
    stat_set_spread(row, "time_vs_round_robin", side_ratio(side, round_robin, "seconds"));
    return row;
}

static void compare_policies(struct results *results, const char *sweep,
                             const struct rig_plan *plan, uint64_t rounds)
{
    static const enum policy order[] = {POLICY_ROUND_ROBIN, POLICY_CLOCK, POLICY_ADAPTIVE};
    struct rig_plan plans[COUNT_OF(order)];
    struct side sides[COUNT_OF(order)];
    for (size_t i = 0; i < COUNT_OF(order); i++) {
        plans[i] = *plan;
        plans[i].name = plans[i].policy = policy_name(order[i]);
        plans[i].fresh = true;
    }
    char *title = must_format("%" PRIu64 " guest%s, %g us added", plan->guests,
                              plan->guests == 1 ? "" : "s", (double)plan->latency_ns / 1e3);
    rigs_compare(title, plans, sides, COUNT_OF(order), rounds);
    for (size_t i = 0; i < COUNT_OF(order); i++)
        results_add(results, describe(sweep, &plans[i], &sides[i], &sides[0]));
    rounds_free(sides, COUNT_OF(order));
    free(title);
}

static struct rig_plan plan_guests(const struct sweeps *sweeps, uint64_t guests)
{
    struct rig_plan plan = rig_plan_default(sweeps->size);
    plan.guests = guests;
    plan.local *= guests;
    plan.accesses = sweeps->accesses;
    return plan;
}

static void run_sweeps(struct results *results, const struct sweeps *sweeps)
{
    for (size_t i = 0; i < sweeps->guest_points; i++) {
        struct rig_plan plan = plan_guests(sweeps, sweeps->guests[i]);
        compare_policies(results, "guests", &plan, sweeps->rounds);
    }
    for (size_t i = 0; i < sweeps->latency_points; i++) {
        struct rig_plan plan = rig_plan_default(sweeps->sweep_size);
        plan.latency_ns = sweeps->latencies[i];
        plan.accesses =
            min_u64(sweeps->accesses, SWEEP_ACCESSES_PER_PAGE * sweeps->sweep_size / PAGE_BYTES);
        compare_policies(results, "latency", &plan, sweeps->rounds);
    }
}

static void read_points(struct sweeps *sweeps, const char *guests, const char *latencies)
{
    sweeps->guest_points =
        flags_split_numbers("guests", guests, FLAG_COUNT, sweeps->guests, MOST_POINTS);
    if (strcmp(latencies, "none") != 0)
        sweeps->latency_points = flags_split_numbers("latencies", latencies, FLAG_DURATION,
                                                     sweeps->latencies, MOST_POINTS);
    for (size_t i = 0; i < sweeps->latency_points; i++) {
        if (sweeps->latencies[i] > MILLISECONDS(100))
            usage_error("--latencies: the most is 100ms");
    }
    for (size_t i = 0; i < sweeps->guest_points; i++) {
        if (sweeps->guests[i] < 1 || sweeps->guests[i] > RIG_MOST_GUESTS)
            usage_error("--guests: each number must be from 1 to %d", RIG_MOST_GUESTS);
        struct rig_plan plan = plan_guests(sweeps, sweeps->guests[i]);
        require_memory(rig_plan_bytes(&plan));
    }
}

int bench_policies(int argc, char **argv)
{
    struct results results = RESULTS_DEFAULTS;
    struct sweeps sweeps = {.sweep_size = RIG_LEAST_SIZE, .rounds = 3};
    const char *guests = "1,2,3", *latencies = "0,4us,40us,400us,4ms";
    bool full = false;
    const struct flag flags[] = {
        FLAG_RANGE("size", FLAG_SIZE, &sweeps.size,
                   "Each guest's memory, half of it local (default 64 MiB)", RIG_LEAST_SIZE,
                   GIB(16384)),
        FLAG("accesses", FLAG_COUNT, &sweeps.accesses, "For each guest (default 55 a page)"),
        FLAG("full", FLAG_SWITCH, &full, "Default to the report's 7 GB and 10^8 accesses"),
        FLAG("guests", FLAG_TEXT, &guests, "Numbers of guests to try"),
        FLAG("latencies", FLAG_TEXT, &latencies, "Blade latencies to try on one guest, or none"),
        FLAG_RANGE("sweep-size", FLAG_SIZE, &sweeps.sweep_size, "That guest's memory",
                   RIG_LEAST_SIZE, GIB(16384)),
        FLAG_RANGE("rounds", FLAG_COUNT, &sweeps.rounds, "Runs of each policy", 1, 1000),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(argc, argv, "policies", "Compares round-robin, Clock and adaptive on mstress.",
               flags);
    if (!sweeps.size)
        sweeps.size = full ? GIB(7) : MIB(64);
    if (!sweeps.accesses)
        sweeps.accesses = full ? 100000000 : ACCESSES_PER_PAGE * sweeps.size / PAGE_BYTES;
    read_points(&sweeps, guests, latencies);
    results_open(&results, "policies", flags);
    run_sweeps(&results, &sweeps);
    results_finish(&results, columns);
    return 0;
}
