/* The longest that a paging guest waits when a blade dies, beside the same run with no failure. */
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "commands.h"
#include "harness/daemon.h"
#include "harness/results.h"
#include "harness/rounds.h"

#define MOST_BLADES 8
#define PATIENCE_NS SECONDS(300)

struct failover_options {
    uint64_t size;
    uint64_t blades;
    uint64_t duration_ns;
    uint64_t rounds;
    const char *transport;
};

struct failure {
    const char *name;
    int signal; /* 0: the control */
    const struct failover_options *options;
};

/* Blades after the first take the first one's key. */
static struct daemon *start_blade(const struct failover_options *options,
                                  const struct daemon *first)
{
    if (!first || !first->key_file)
        return daemon_start_blade(options->transport, 2 * options->size, "");
    char *uri = must_format("tcp://127.0.0.1:%u", free_port());
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "blade --capacity %" PRIu64 " --listen %s", 2 * options->size, uri);
    args_add(&args, "--key-file=%s", first->key_file);
    struct daemon *blade = daemon_start(&args, true, uri, first->key_file);
    free(uri);
    return blade;
}

static struct daemon *start_host(const struct failover_options *options, struct daemon **blades)
{
    char *flags = must_format("--copies 2");
    for (uint64_t i = 1; i < options->blades; i++) {
        char *longer = must_format("%s --blade %s", flags, blades[i]->address);
        free(flags);
        flags = longer;
    }
    struct daemon *host = daemon_start_host(options->size / 4, blades[0], flags);
    free(flags);
    return host;
}

static struct child *start_guest(const struct failover_options *options, const struct daemon *host)
{
    struct args args = {0};
    args_add_run(&args, host, "");
    args_add_bench(&args);
    args_add_words(&args, "workload stalls --size %" PRIu64, options->size);
    struct child *guest = child_start(&args, NULL);
    json_decref(child_read_json(guest, PATIENCE_NS));
    return guest;
}

/* The victim, so that no death is a lucky one. */
static const struct daemon *fullest(struct daemon **blades, uint64_t count)
{
    const struct daemon *choice = blades[0];
    double most = 0;
    for (uint64_t i = 0; i < count; i++) {
        json_t *stats = daemon_stat(blades[i]);
        if (stat_of(stats, "logical_bytes") > most) {
            most = stat_of(stats, "logical_bytes");
            choice = blades[i];
        }
        json_decref(stats);
    }
    if (most == 0)
        log_fatal("no page reached a blade, so there is nothing to measure");
    return choice;
}

static json_t *measure(const void *context)
{
    const struct failure *failure = context;
    const struct failover_options *options = failure->options;
    struct daemon *blades[MOST_BLADES] = {start_blade(options, NULL)};
    for (uint64_t i = 1; i < options->blades; i++)
        blades[i] = start_blade(options, blades[0]);
    struct daemon *host = start_host(options, blades);
    struct child *guest = start_guest(options, host);
    pid_t victim = fullest(blades, options->blades)->child->pid;

    child_send(guest, "run-for %" PRIu64, options->duration_ns);
    sleep_ns(options->duration_ns / 8);
    kill(victim, failure->signal);
    json_t *stats = child_read_json(guest, PATIENCE_NS);
    child_finish(guest, PATIENCE_NS);

    kill(victim, SIGCONT);
    daemon_stop(host);
    for (uint64_t i = 0; i < options->blades; i++)
        daemon_stop(blades[i]);
    return stats;
}

static void compare(const struct failover_options *options, struct results *results)
{
    const struct failure failures[] = {
        {"none", 0, options}, {"killed", SIGKILL, options}, {"frozen", SIGSTOP, options}};
    struct side sides[COUNT_OF(failures)];
    for (size_t i = 0; i < COUNT_OF(sides); i++)
        sides[i] =
            (struct side){.name = failures[i].name, .measure = measure, .context = &failures[i]};
    rounds_run("failover", sides, COUNT_OF(sides), options->rounds);
    for (size_t i = 0; i < COUNT_OF(sides); i++) {
        json_t *row = json_pack("{ss}", "failure", sides[i].name);
        stat_set_spread(row, "longest_stall_ms", side_spread(&sides[i], "longest_stall_ms"));
        stat_set_spread(row, "relative_speed", side_ratio(&sides[i], &sides[0], "accesses"));
        results_add(results, row);
    }
    rounds_free(sides, COUNT_OF(sides));
}

int bench_failover(int argc, char **argv)
{
    struct failover_options options = {
        .size = MIB(128), .blades = 3, .duration_ns = SECONDS(8), .rounds = 5, .transport = "tcp"};
    struct results results = RESULTS_DEFAULTS;
    const struct flag flags[] = {
        FLAG_RANGE("size", FLAG_SIZE, &options.size, "The guest's memory, a quarter of it local",
                   MIB(16), 0),
        FLAG_RANGE("blades", FLAG_COUNT, &options.blades,
                   "With more than 2, the lost copies are rebuilt during the run", 2, MOST_BLADES),
        FLAG_ONE_OF("transport", &options.transport, "How blades are reached", "tcp|shm"),
        FLAG_RANGE("duration", FLAG_DURATION, &options.duration_ns, "Of each run",
                   MILLISECONDS(100), SECONDS(120)),
        FLAG_RANGE("rounds", FLAG_COUNT, &options.rounds, "Runs of each failure", 1, 1000),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(argc, argv, "failover",
               "Kills or freezes one blade under a guest that pages with --copies 2, and reports "
               "the guest's longest wait. The target is under a second.",
               flags);
    results_open(&results, "failover", flags);
    compare(&options, &results);
    results_finish(&results, (const struct column[]){
                                 {"failure", "Blade", CELL_TEXT},
                                 {"longest_stall_ms", "Longest stall, ms", CELL_SPREAD},
                                 {"relative_speed", "Accesses, against no failure", CELL_SPREAD},
                                 {0},
                             });
    return 0;
}
