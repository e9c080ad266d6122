/* Two processes hold the same data. How soon, and for how much CPU, is it stored once? */
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "commands.h"
#include "harness/process.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "paging/rig.h"
#include "peers/peers.h"

#define GUESTS 2
#define LOOK_EVERY_NS MILLISECONDS(50)

enum sharer {
    SHARER_NONE,
    SHARER_MEMBLADE,
    SHARER_KSM,
};

struct sharing_options {
    uint64_t size, patience_ns;
    double goal;
    const char *host_options;
    double unshared_bytes; /* measured first */
};

struct contest {
    enum sharer sharer;
    const struct sharing_options *options;
};

struct trial {
    struct daemon *host;
    struct child *guests[GUESTS];
    pid_t pids[32];
    size_t pid_count;
    uint64_t start_ns, filled_ns;
    double unrelated_cpu_seconds; /* start-up, and the workload's own */
};

static const struct column columns[] = {
    {"sharer", "Sharer", CELL_TEXT},
    {"memory_bytes", "Memory", CELL_SIZE},
    {"percent", "% of unshared", CELL_SPREAD},
    {"seconds", "Seconds to the goal", CELL_NUMBER},
    {"seconds_after_fill", "After the fill", CELL_NUMBER},
    {"cpu_seconds", "CPU seconds", CELL_NUMBER},
    {"time_vs_ksm", "Time against KSM", CELL_SPREAD},
    {"cpu_vs_ksm", "CPU against KSM", CELL_SPREAD},
    {0},
};

static double cpu_seconds(const struct trial *trial, enum sharer sharer)
{
    uint64_t ns = sharer == SHARER_KSM ? peer_ksm_cpu_ns() : 0;
    ns += trial->host ? process_tree_cpu_ns(trial->host->child->pid) : 0;
    for (size_t i = 0; i < GUESTS; i++)
        ns += trial->guests[i] ? process_tree_cpu_ns(trial->guests[i]->pid) : 0;
    return (double)ns / 1e9;
}

static void start_trial(struct trial *trial, const struct contest *contest)
{
    struct mstress_options mstress = MSTRESS_DEFAULTS;
    mstress.size = contest->options->size;
    mstress.shareable = 0;
    if (contest->sharer == SHARER_KSM)
        peer_ksm_start();
    /* The budget is ample: sharing alone must save the memory. */
    if (contest->sharer == SHARER_MEMBLADE)
        trial->host =
            daemon_start_host(2 * GUESTS * mstress.size, NULL, contest->options->host_options);
    trial->unrelated_cpu_seconds = cpu_seconds(trial, contest->sharer);
    trial->start_ns = now_ns();
    for (size_t i = 0; i < GUESTS; i++) {
        struct args args = {0};
        args_add_run(&args, trial->host, "--share bench");
        args_add_mstress(&args, &mstress);
        args_add_words(&args, "--access-seed %zu", i + 1);
        trial->guests[i] =
            child_start(&args, &(struct child_options){.mergeable = contest->sharer == SHARER_KSM});
        trial->pids[trial->pid_count++] = trial->guests[i]->pid;
    }
    for (size_t i = 0; i < GUESTS; i++) {
        json_t *fill = guest_answer(trial->guests[i]);
        trial->unrelated_cpu_seconds += stat_of(fill, "main_thread_cpu_seconds");
        json_decref(fill);
    }
    trial->filled_ns = now_ns();
    if (trial->host)
        trial->pid_count += process_tree(trial->host->child->pid, trial->pids + GUESTS,
                                         COUNT_OF(trial->pids) - GUESTS);
}

static double memory_bytes(const struct trial *trial)
{
    return (double)processes_memory_bytes(trial->pids, trial->pid_count);
}

/* False if memory stopped falling before it got there. */
static bool wait_for_memory(const struct trial *trial, double goal, uint64_t patience_ns)
{
    double lowest = INFINITY;
    for (uint64_t fell_ns = now_ns(); now_ns() - fell_ns < patience_ns; sleep_ns(LOOK_EVERY_NS)) {
        double bytes = memory_bytes(trial);
        if (bytes <= goal)
            return true;
        if (bytes < lowest - (double)MIB(1)) {
            lowest = bytes;
            fell_ns = now_ns();
        }
    }
    return false;
}

static void order_both(const struct trial *trial, const char *verb, uint64_t number)
{
    for (size_t i = 0; i < GUESTS; i++)
        child_send(trial->guests[i], "%s %" PRIu64, verb, number);
    for (size_t i = 0; i < GUESTS; i++)
        json_decref(guest_answer(trial->guests[i]));
}

static void time_sharing(const struct trial *trial, const struct contest *contest, json_t *sample)
{
    const struct sharing_options *options = contest->options;
    if (wait_for_memory(trial, options->goal * options->unshared_bytes, options->patience_ns)) {
        uint64_t end = now_ns();
        stat_set(sample, "seconds", (double)(end - trial->start_ns) / 1e9);
        stat_set(sample, "seconds_after_fill", (double)(end - trial->filled_ns) / 1e9);
        stat_set(sample, "cpu_seconds",
                 cpu_seconds(trial, contest->sharer) - trial->unrelated_cpu_seconds);
    } else {
        log_warning("memory stopped falling short of %g%% of the unshared", 100 * options->goal);
    }
    wait_for_memory(trial, 0, min_u64(SECONDS(1), options->patience_ns));
}

static json_t *measure(const void *context)
{
    const struct contest *contest = context;
    struct trial trial = {0};
    json_t *sample = json_object();
    start_trial(&trial, contest);
    if (contest->sharer != SHARER_NONE)
        time_sharing(&trial, contest, sample);
    /* Reading it all first shows that the saving lasts while the memory is in use. */
    order_both(&trial, "check", 0);
    double bytes = memory_bytes(&trial);
    stat_set(sample, "memory_bytes", bytes);
    stat_set(sample, "percent", 100 * bytes / contest->options->unshared_bytes);
    /* Each makes its own changes, and must see those and no others. */
    order_both(&trial, "run", contest->options->size / KIB(16));
    order_both(&trial, "discard", 0);
    order_both(&trial, "check", 0);
    for (size_t i = 0; i < GUESTS; i++)
        child_stop(trial.guests[i]);
    daemon_stop(trial.host);
    if (contest->sharer == SHARER_KSM)
        peer_ksm_stop();
    return sample;
}

static uint64_t rounds_at_goal(const struct side *side)
{
    uint64_t count = 0;
    for (size_t i = 0; i < json_array_size(side->samples); i++)
        count += stat_of(json_array_get(side->samples, i), "seconds") >= 0;
    return count;
}

static json_t *describe(const struct side *side, const struct side *ksm)
{
    static const char *const keys[] = {"memory_bytes", "percent", "seconds", "seconds_after_fill",
                                       "cpu_seconds"};
    json_t *row = json_pack("{ss}", "sharer", side->name);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        stat_set_spread(row, keys[i], side_spread(side, keys[i]));
    stat_set(row, "rounds_at_goal", (double)rounds_at_goal(side));
    if (ksm) {
        stat_set_spread(row, "time_vs_ksm", side_ratio(side, ksm, "seconds_after_fill"));
        stat_set_spread(row, "cpu_vs_ksm", side_ratio(side, ksm, "cpu_seconds"));
    }
    json_object_set(row, "samples", side->samples);
    return row;
}

static void compare(struct results *results, struct sharing_options *options, uint64_t rounds,
                    bool peers)
{
    log_info("sharing: measuring unshared memory");
    json_t *unshared = measure(&(struct contest){SHARER_NONE, options});
    options->unshared_bytes = stat_of(unshared, "memory_bytes");
    json_decref(unshared);
    results_add(results, json_pack("{ss sI si}", "sharer", "none", "memory_bytes",
                                   (json_int_t)options->unshared_bytes, "percent", 100));
    struct side sides[] = {
        {"memblade", measure, &(struct contest){SHARER_MEMBLADE, options}, NULL},
        {"KSM", measure, &(struct contest){SHARER_KSM, options}, NULL},
    };
    rounds_run("sharing", sides, peers ? 2 : 1, rounds);
    results_add(results, describe(&sides[0], peers ? &sides[1] : NULL));
    if (peers)
        results_add(results, describe(&sides[1], NULL));
    rounds_free(sides, COUNT_OF(sides));
}

int bench_sharing(int argc, char **argv)
{
    struct results results = RESULTS_DEFAULTS;
    struct sharing_options options = {
        .size = MIB(256), .patience_ns = SECONDS(20), .goal = 0.55, .host_options = ""};
    uint64_t rounds = 3;
    bool peers = false;
    const struct flag flags[] = {
        FLAG_RANGE("size", FLAG_SIZE, &options.size, "What each holds", RIG_LEAST_SIZE, GIB(16384)),
        FLAG("goal", FLAG_FRACTION, &options.goal, "Stop the clock at this much of the unshared"),
        FLAG_RANGE("patience", FLAG_DURATION, &options.patience_ns,
                   "Give up when memory has not fallen for this long", LOOK_EVERY_NS, 0),
        FLAG_RANGE("rounds", FLAG_COUNT, &rounds, "Runs of each side", 1, 1000),
        FLAG("host-options", FLAG_TEXT, &options.host_options, "More options for the host"),
        FLAG("peers", FLAG_SWITCH, &peers,
             "Take turns with KSM at 4000 pages a batch (needs root)"),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(
        argc, argv, "sharing",
        "Measures the memory of two processes with the same data, host and blade included.\n"
        "They then write and discard pages, and each checks that it sees only its own changes.",
        flags);
    require_memory((GUESTS + 1) * options.size);
    if (peers)
        peer_require(PEER_KSM);
    results_open(&results, "sharing", flags);
    compare(&results, &options, rounds, peers);
    results_finish(&results, columns);
    return 0;
}
