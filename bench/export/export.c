/* `bench export`: the export beside `nbdkit memory`, with fio as the client of both. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "commands.h"
#include "harness/daemon.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "harness/undo.h"

#define START_PATIENCE_NS SECONDS(60)
#define FIO_PATIENCE_NS SECONDS(600)
#define TARGET_RATIO 0.7
#define MEMORY_BASE MIB(16)
#define MEMORY_PER_BLOCK 24

static const char about[] =
    "Starts a shared-memory blade, a host and an export, and beside them `nbdkit memory`. Fills\n"
    "both devices with random data. Then fio makes random 4 KiB reads and writes on one\n"
    "connection, to each in turn. The last row is the export's resident memory. Needs fio and\n"
    "nbdkit.";

static const struct column columns[] = {
    {"load", "load", CELL_TEXT},
    {"depth", "depth", CELL_NUMBER},
    {"export_per_s", "export /s", CELL_NUMBER},
    {"nbdkit_per_s", "nbdkit /s", CELL_NUMBER},
    {"ratio", "export / nbdkit", CELL_SPREAD},
    {"resident_bytes", "resident", CELL_SIZE},
    {"limit_bytes", "limit", CELL_SIZE},
    {"target", "target", CELL_TEXT},
    {0},
};

struct plan {
    uint64_t size;
    uint64_t depths[8];
    size_t depth_count;
    uint64_t duration_ns;
    uint64_t rounds;
    const char *compress;
    struct results results;
};

struct server {
    struct child *child;
    char *socket;
};

struct load {
    const struct plan *plan;
    const struct server *server;
    const char *direction; /* "read" or "write" */
    uint64_t depth;
};

static void start_server(struct server *server, struct args *args)
{
    char *log = scratch_path("log");
    server->child = child_start(args, &(struct child_options){.graceful = true, .log = log});
    uint64_t deadline_ns = now_ns() + START_PATIENCE_NS;
    while (access(server->socket, F_OK) != 0) {
        if (child_wait(server->child, MILLISECONDS(10)) < 0 && now_ns() < deadline_ns)
            continue;
        char text[512] = "";
        file_read_text(log, text, sizeof(text));
        log_fatal("an NBD server did not start: %s", text);
    }
    free(log);
}

static struct server start_export(const struct plan *plan, const struct daemon *host)
{
    struct server server = {.socket = scratch_path("nbd")};
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "export --size %" PRIu64, plan->size);
    args_add(&args, "--host=%s", host->address);
    args_add(&args, "--listen=%s", server.socket);
    start_server(&server, &args);
    return server;
}

static struct server start_nbdkit(const struct plan *plan)
{
    struct server server = {.socket = scratch_path("nbd")};
    struct args args = {0};
    args_add_words(&args, "nbdkit --foreground --unix");
    args_add(&args, "%s", server.socket);
    args_add_words(&args, "memory %" PRIu64, plan->size);
    start_server(&server, &args);
    return server;
}

static void stop_server(struct server *server)
{
    child_stop(server->child);
    free(server->socket);
}

/* `job` is further options. Returns the report. */
static json_t *run_fio(const struct plan *plan, const struct server *server, const char *job)
{
    char *output = scratch_path("json"), *log = scratch_path("log");
    struct args args = {0};
    args_add_words(&args,
                   "fio --name=job --ioengine=nbd --output-format=json --size=%" PRIu64 " %s",
                   plan->size, job);
    args_add(&args, "--uri=nbd+unix:///?socket=%s", server->socket);
    args_add(&args, "--output=%s", output);
    child_finish(child_start(&args, &(struct child_options){.log = log}), FIO_PATIENCE_NS);
    static char text[KIB(64)];
    /* The engine writes a line of its own before the report. */
    const char *start = file_read_text(output, text, sizeof(text)) > 0 ? strchr(text, '{') : NULL;
    json_t *report = start ? json_loads(start, JSON_DISABLE_EOF_CHECK, NULL) : NULL;
    if (!report)
        log_fatal("fio wrote no report");
    free(output);
    free(log);
    return report;
}

/* No two blocks are alike, so the blade has to store every one. */
static json_t *measure(const void *context)
{
    static unsigned seed;
    const struct load *load = context;
    char *job = must_format("--rw=rand%s --bs=4k --iodepth=%" PRIu64 " --refill_buffers "
                            "--randseed=%u --time_based --runtime=%" PRIu64 "ms",
                            load->direction, load->depth, ++seed,
                            load->plan->duration_ns / MILLISECONDS(1));
    json_t *report = run_fio(load->plan, load->server, job);
    json_t *first = json_array_get(json_object_get(report, "jobs"), 0);
    json_t *stats = json_object();
    stat_set(stats, "per_s", stat_of(json_object_get(first, load->direction), "iops"));
    json_decref(report);
    free(job);
    return stats;
}

static void measure_row(struct plan *plan, const struct server servers[2], const char *direction,
                        uint64_t depth)
{
    struct load loads[] = {{plan, &servers[0], direction, depth},
                           {plan, &servers[1], direction, depth}};
    struct side sides[] = {{"export", measure, &loads[0], NULL},
                           {"nbdkit", measure, &loads[1], NULL}};
    char *title = must_format("%ss at depth %" PRIu64, direction, depth);
    rounds_run(title, sides, COUNT_OF(sides), plan->rounds);
    struct spread ratio = side_ratio(&sides[0], &sides[1], "per_s");
    json_t *row = json_pack("{ss sI ss}", "load", direction, "depth", (json_int_t)depth, "target",
                            ratio.median >= TARGET_RATIO ? "met" : "missed");
    stat_set_spread(row, "export_per_s", side_spread(&sides[0], "per_s"));
    stat_set_spread(row, "nbdkit_per_s", side_spread(&sides[1], "per_s"));
    stat_set_spread(row, "ratio", ratio);
    results_add(&plan->results, row);
    rounds_free(sides, COUNT_OF(sides));
    free(title);
}

/* At its peak, and with all that it shares with the host and other programs. */
static void add_memory_row(struct plan *plan, const struct server *export)
{
    char *status = must_format("/proc/%d/status", export->child->pid);
    uint64_t resident = KIB(file_read_number(status, "VmHWM:"));
    uint64_t limit = MEMORY_BASE + plan->size / PAGE_BYTES * MEMORY_PER_BLOCK;
    results_add(&plan->results,
                json_pack("{ss sI sI ss}", "load", "memory", "resident_bytes", (json_int_t)resident,
                          "limit_bytes", (json_int_t)limit, "target",
                          resident > 0 && resident <= limit ? "met" : "missed"));
    free(status);
}

static void read_plan(int argc, char **argv, struct plan *plan)
{
    const char *depths = "1,16";
    const struct flag flags[] = {
        FLAG_RANGE("size", FLAG_SIZE, &plan->size, "Of each device", MIB(1), GIB(64)),
        FLAG("depths", FLAG_TEXT, &depths, "Requests in flight, with commas between"),
        FLAG_RANGE("time", FLAG_DURATION, &plan->duration_ns, "How long each run lasts",
                   MILLISECONDS(10), SECONDS(60)),
        FLAG_RANGE("rounds", FLAG_COUNT, &plan->rounds, "Runs of each side", 1, 1000),
        FLAG_ONE_OF("compress", &plan->compress, "How the blade compresses", "lz4|none"),
        RESULTS_FLAGS(&plan->results),
        {0},
    };
    flags_read(argc, argv, "export", about, flags);
    plan->size -= plan->size % MIB(1);
    plan->depth_count =
        flags_split_numbers("depths", depths, FLAG_COUNT, plan->depths, COUNT_OF(plan->depths));
    for (size_t i = 0; i < plan->depth_count; i++)
        if (plan->depths[i] < 1 || plan->depths[i] > 1024)
            usage_error("--depths takes numbers from 1 to 1024");
    if (!program_exists("fio") || !program_exists("nbdkit"))
        log_fatal("this benchmark needs fio and nbdkit; install both");
    results_open(&plan->results, "export", flags);
}

int bench_export(int argc, char **argv)
{
    struct plan plan = {.size = MIB(256),
                        .duration_ns = SECONDS(1),
                        .rounds = 5,
                        .compress = "lz4",
                        .results = RESULTS_DEFAULTS};
    read_plan(argc, argv, &plan);
    char *options = must_format("--compress %s", plan.compress);
    struct daemon *blade = daemon_start_blade("shm", plan.size * 2 + MIB(64), options);
    struct daemon *host = daemon_start_host(MIB(16), blade, "");
    struct server servers[] = {start_export(&plan, host), start_nbdkit(&plan)};
    for (size_t i = 0; i < COUNT_OF(servers); i++)
        json_decref(run_fio(&plan, &servers[i], "--rw=write --bs=1m --refill_buffers"));
    for (size_t i = 0; i < 2 * plan.depth_count; i++)
        measure_row(&plan, servers, i % 2 ? "write" : "read", plan.depths[i / 2]);
    add_memory_row(&plan, &servers[0]);
    for (size_t i = 0; i < COUNT_OF(servers); i++)
        stop_server(&servers[i]);
    daemon_stop(host);
    daemon_stop(blade);
    free(options);
    results_finish(&plan.results, columns);
    return 0;
}
