#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "commands.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "paging/speed_rows.h"
#include "peers/peers.h"

struct speed_options {
    uint64_t size, rounds, settle_ns;
    const char *only, *host_options;
    bool peers, no_lz4;
};

/* The subject is first. The others are indexes, or 0 if they do not run. */
struct lineup {
    struct rig_plan plans[4];
    struct side sides[4];
    size_t count, reference, third, floor;
    const char *against;
};

static const struct column columns[] = {
    {"work", "Work", CELL_TEXT},
    {"against", "Against", CELL_TEXT},
    {"measure", "Measure", CELL_TEXT},
    {"value", "memblade", CELL_NUMBER},
    {"reference_value", "Other", CELL_NUMBER},
    {"ratio", "Ratio", CELL_SPREAD},
    {"target", "Target", CELL_TEXT},
    {"met", "Met", CELL_TEXT},
    {"lz4_value", "With LZ4", CELL_NUMBER},
    {"lz4_ratio", "Ratio with LZ4", CELL_SPREAD},
    {"control_ratio", "Control", CELL_SPREAD},
    {"bare_ratio", "Against the bare pager", CELL_SPREAD},
    {"local_ratio", "Against all local", CELL_SPREAD},
    {"reference_local_ratio", "Other against all local", CELL_SPREAD},
    {0},
};

static bool is_peer(const struct rig_plan *plan)
{
    return plan->pager == PAGER_SWAP_RAM || plan->pager == PAGER_SWAP_NBD;
}

static size_t enter(struct lineup *lineup, struct rig_plan plan, const char *name)
{
    plan.name = name;
    lineup->plans[lineup->count] = plan;
    return lineup->count++;
}

static struct lineup line_up(const struct speed_row *row, const struct speed_options *options)
{
    struct rig_plan subject = rig_plan_default(options->size), reference = {0};
    subject.host_options = options->host_options;
    subject.settle_ns = options->settle_ns;
    row->plan(&subject, &reference);

    struct lineup lineup = {.against = reference.name};
    enter(&lineup, subject, "memblade");
    if (reference.name && (options->peers || !is_peer(&reference)))
        lineup.reference = enter(&lineup, reference, reference.name);
    struct rig_plan other = subject;
    other.pager = PAGER_BARE;
    if (row->has_floor)
        lineup.floor = enter(&lineup, other, "the bare pager");
    other.pager = PAGER_NONE;
    if (row->third == THIRD_LOCAL)
        lineup.third = enter(&lineup, other, "all local");
    subject.compress = "lz4";
    if (row->third == THIRD_LZ4 && !options->no_lz4)
        lineup.third = enter(&lineup, subject, "memblade with LZ4");
    if (row->third == THIRD_CONTROL)
        lineup.third = enter(&lineup, reference, "control");
    return lineup;
}

static void judge(json_t *result, const struct target *target, bool is_ratio, double found)
{
    if (target->at_least == 0 && target->at_most == 0)
        return;
    char text[32];
    snprintf(text, sizeof(text), "%s %g%s", target->at_least > 0 ? "at least" : "at most",
             target->at_least > 0 ? target->at_least : target->at_most, is_ratio ? "x" : "");
    json_object_set_new(result, "target", json_string(text));
    bool met = target->at_least > 0 ? found >= target->at_least : found <= target->at_most;
    json_object_set_new(result, "met", isnan(found) ? json_null() : json_boolean(met));
}

static void describe_third(json_t *result, const struct speed_row *row, const char *key,
                           const struct lineup *lineup)
{
    const struct side *third = &lineup->sides[lineup->third];
    if (row->third == THIRD_LOCAL) {
        stat_set_spread(result, "local_ratio", side_ratio(&lineup->sides[0], third, key));
        stat_set_spread(result, "reference_local_ratio",
                        side_ratio(&lineup->sides[lineup->reference], third, key));
        return;
    }
    if (row->third == THIRD_LZ4)
        stat_set_spread(result, "lz4_value", side_spread(third, key));
    if (lineup->reference)
        stat_set_spread(result, row->third == THIRD_LZ4 ? "lz4_ratio" : "control_ratio",
                        side_ratio(third, &lineup->sides[lineup->reference], key));
}

static json_t *describe(const struct speed_row *row, const struct target *target,
                        const struct lineup *lineup)
{
    json_t *result = json_pack("{ss ss ss* ss}", "row", row->name, "work", row->work, "against",
                               lineup->against, "measure", target->measure);
    const struct side *subject = &lineup->sides[0], *reference = &lineup->sides[lineup->reference];
    stat_set_spread(result, "value", side_spread(subject, target->key));
    if (lineup->reference) {
        stat_set_spread(result, "reference_value", side_spread(reference, target->key));
        stat_set_spread(result, "ratio", side_ratio(subject, reference, target->key));
    }
    judge(result, target, lineup->against, stat_of(result, lineup->against ? "ratio" : "value"));
    if (lineup->third)
        describe_third(result, row, target->key, lineup);
    if (lineup->floor)
        stat_set_spread(result, "bare_ratio",
                        side_ratio(subject, &lineup->sides[lineup->floor], target->key));
    json_t *samples = json_object();
    for (size_t i = 0; i < lineup->count; i++)
        json_object_set(samples, lineup->sides[i].name, lineup->sides[i].samples);
    json_object_set_new(result, "samples", samples);
    return result;
}

static void run_row(struct results *results, const struct speed_row *row,
                    const struct speed_options *options)
{
    struct lineup lineup = line_up(row, options);
    uint64_t start = now_ns();
    rigs_compare(row->name, lineup.plans, lineup.sides, lineup.count,
                 options->rounds ? options->rounds : row->rounds);
    for (size_t i = 0; i < COUNT_OF(row->targets) && row->targets[i].key; i++)
        results_add(results, describe(row, &row->targets[i], &lineup));
    rounds_free(lineup.sides, lineup.count);
    log_info("%s: done in %.0f s", row->name, (double)(now_ns() - start) / 1e9);
}

static bool is_chosen(const struct speed_row *row, const struct speed_options *options)
{
    return !options->only || option_list_has(options->only, row->name);
}

/* Before anything runs, so that a long run does not fail near its end. */
static void require_row(const struct speed_row *row, const struct speed_options *options)
{
    struct lineup lineup = line_up(row, options);
    uint64_t bytes = 0;
    for (size_t i = 0; i < lineup.count; i++) {
        const struct rig_plan *plan = &lineup.plans[i];
        bytes += rig_plan_bytes(plan);
        if (is_peer(plan))
            peer_require(plan->pager == PAGER_SWAP_RAM ? PEER_SWAP_RAM : PEER_SWAP_NBD);
        if (plan->work == WORK_REDIS && !program_exists("redis-server"))
            log_fatal("the redis row needs redis-server; install it, or choose rows with --only");
    }
    require_memory(bytes);
}

static char *list_rows(void)
{
    char *names = must_format("%s", speed_rows[0].name);
    for (const struct speed_row *row = speed_rows + 1; row->name; row++) {
        char *longer = must_format("%s,%s", names, row->name);
        free(names);
        names = longer;
    }
    return names;
}

int bench_speed(int argc, char **argv)
{
    struct results results = RESULTS_DEFAULTS;
    struct speed_options options = {.size = MIB(512), .settle_ns = SECONDS(20), .host_options = ""};
    char *names = list_rows(), *only_help = must_format("Some of: %s", names);
    const struct flag flags[] = {
        FLAG("peers", FLAG_SWITCH, &options.peers, "Take turns with kernel swap (needs root)"),
        FLAG("only", FLAG_TEXT, &options.only, only_help),
        FLAG_RANGE("rounds", FLAG_COUNT, &options.rounds,
                   "Turns that each side takes (default: each row's own)", 1, 1000),
        FLAG_RANGE("size", FLAG_SIZE, &options.size, "mstress's memory; all rows scale with it",
                   RIG_LEAST_SIZE, GIB(1024)),
        FLAG("no-lz4", FLAG_SWITCH, &options.no_lz4, "Leave out the compressing blade"),
        FLAG_RANGE("settle", FLAG_DURATION, &options.settle_ns,
                   "The longest wait for the scanner; a quarter of it is an idle turn",
                   MILLISECONDS(10), 0),
        FLAG("host-options", FLAG_TEXT, &options.host_options, "More options for every host"),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(argc, argv, "speed",
               "Measures memblade against each of its speed targets. Without --peers, the rows\n"
               "that compare with kernel swap give memblade's result alone.",
               flags);
    if (options.only)
        flags_check_words("only", options.only, names);
    for (const struct speed_row *row = speed_rows; row->name; row++) {
        if (is_chosen(row, &options))
            require_row(row, &options);
    }
    results_open(&results, "speed", flags);
    for (const struct speed_row *row = speed_rows; row->name; row++) {
        if (is_chosen(row, &options))
            run_row(&results, row, &options);
    }
    results_finish(&results, columns);
    free(only_help);
    free(names);
    return 0;
}
