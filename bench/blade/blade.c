/* `bench blade`: what one blade can serve, by transport and number of hosts. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/log.h"
#include "blade/load.h"
#include "commands.h"
#include "harness/daemon.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "harness/undo.h"
#include "net/fabric.h"
#include "net/key.h"

#define MOST_HOSTS 256

static const char about[] =
    "Starts a blade on this machine. Hosts put random pages in batches of 16, and then each gets\n"
    "one page at a time. The transports are shm (direct reads), socket (shm, asking the blade),\n"
    "tcp (in the clear), tls, and ofi (one-sided reads). Each is interleaved with one client's\n"
    "bare 4 KiB round trip.";

static const struct column columns[] = {
    {"transport", "transport", CELL_TEXT},
    {"hosts", "hosts", CELL_NUMBER},
    {"puts_per_s", "put pages/s", CELL_NUMBER},
    {"gets_per_s", "get pages/s", CELL_NUMBER},
    {"p50_us", "median us", CELL_NUMBER},
    {"p99_us", "p99 us", CELL_NUMBER},
    {"bare_us", "bare us", CELL_NUMBER},
    {"ratio", "median / bare", CELL_SPREAD},
    {0},
};

struct plan {
    const char *transports;
    const char *provider;
    const char *address;
    uint64_t hosts[16];
    size_t host_counts;
    uint64_t size;
    uint64_t duration_ns;
    uint64_t rounds;
    struct results results;
};

static char *uri_for(const struct plan *plan, const char *transport)
{
    if (strcmp(transport, "ofi") == 0)
        return must_format("ofi://%s:%u?provider=%s", plan->address, free_port(), plan->provider);
    if (option_list_has("tcp,tls", transport))
        return must_format("tcp://127.0.0.1:%u", free_port());
    char *path = scratch_path("blade");
    char *uri = must_format("shm:%s", path);
    free(path);
    return uri;
}

static struct daemon *start_blade(const struct plan *plan, const char *transport)
{
    char *uri = uri_for(plan, transport);
    char *key_file = option_list_has("tls,ofi", transport) ? scratch_path("key") : NULL;
    if (key_file && !key_file_create(key_file, "bench"))
        log_fatal("cannot make a key");
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "blade --capacity %" PRIu64 " --listen", plan->size * 2 + MIB(64));
    args_add(&args, "%s", uri);
    if (key_file)
        args_add(&args, "--key-file=%s", key_file);
    else if (strcmp(transport, "tcp") == 0)
        args_add(&args, "--insecure");
    struct daemon *blade = daemon_start(&args, true, uri, key_file);
    free(key_file);
    free(uri);
    return blade;
}

static void measure_row(struct plan *plan, const char *transport, const struct load *load)
{
    static const char *const keys[] = {"puts_per_s", "gets_per_s", "p50_us", "p99_us"};
    struct side sides[] = {{"blade", load_measure, load, NULL}, {"bare", bare_measure, load, NULL}};
    char *title = must_format("%s, %" PRIu64 " hosts", transport, load->hosts);
    rounds_run(title, sides, COUNT_OF(sides), plan->rounds);
    json_t *row = json_pack("{sssI}", "transport", transport, "hosts", (json_int_t)load->hosts);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        stat_set_spread(row, keys[i], side_spread(&sides[0], keys[i]));
    stat_set_spread(row, "bare_us", side_spread(&sides[1], "p50_us"));
    stat_set_spread(row, "ratio", side_ratio(&sides[0], &sides[1], "p50_us"));
    results_add(&plan->results, row);
    rounds_free(sides, COUNT_OF(sides));
    free(title);
}

static void measure_transport(struct plan *plan, const char *transport)
{
    const char *problem = strcmp(transport, "ofi") == 0 ? wire_fabric_check(plan->provider) : NULL;
    if (problem) {
        log_warning("leaving out ofi: %s", problem);
        return;
    }
    struct daemon *blade = start_blade(plan, transport);
    for (size_t i = 0; i < plan->host_counts; i++) {
        struct load load = {.uri = blade->address,
                            .key_file = blade->key_file,
                            .is_direct = strcmp(transport, "shm") == 0,
                            .hosts = plan->hosts[i],
                            .pages = plan->size / PAGE_BYTES,
                            .duration_ns = plan->duration_ns};
        measure_row(plan, transport, &load);
    }
    daemon_stop(blade);
}

static void read_plan(int argc, char **argv, struct plan *plan)
{
    const char *hosts = "1,8,64";
    const struct flag flags[] = {
        FLAG("transports", FLAG_TEXT, &plan->transports, "Which to measure, with commas between"),
        FLAG("hosts", FLAG_TEXT, &hosts, "Numbers of hosts, with commas between"),
        FLAG_RANGE("size", FLAG_SIZE, &plan->size, "What all hosts put", MIB(1), GIB(64)),
        FLAG_RANGE("time", FLAG_DURATION, &plan->duration_ns, "How long each run gets pages",
                   MILLISECONDS(1), SECONDS(30)),
        FLAG_RANGE("rounds", FLAG_COUNT, &plan->rounds, "Runs of each side", 1, 1000),
        FLAG("provider", FLAG_TEXT, &plan->provider, "libfabric's provider, for ofi"),
        FLAG("address", FLAG_TEXT, &plan->address, "This machine's address on that fabric"),
        RESULTS_FLAGS(&plan->results),
        {0},
    };
    flags_read(argc, argv, "blade", about, flags);
    flags_check_words("transports", plan->transports, "shm|socket|tcp|tls|ofi");
    plan->host_counts =
        flags_split_numbers("hosts", hosts, FLAG_COUNT, plan->hosts, COUNT_OF(plan->hosts));
    for (size_t i = 0; i < plan->host_counts; i++)
        if (plan->hosts[i] < 1 || plan->hosts[i] > MOST_HOSTS)
            usage_error("--hosts takes numbers from 1 to %d", MOST_HOSTS);
    results_open(&plan->results, "blade", flags);
}

int bench_blade(int argc, char **argv)
{
    static const char *const transports[] = {"shm", "socket", "tcp", "tls", "ofi"};
    struct plan plan = {.transports = "shm,socket,tcp,tls,ofi",
                        .provider = "tcp",
                        .address = "127.0.0.1",
                        .size = MIB(128),
                        .duration_ns = MILLISECONDS(300),
                        .rounds = 3,
                        .results = RESULTS_DEFAULTS};
    read_plan(argc, argv, &plan);
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    for (size_t i = 0; i < COUNT_OF(transports); i++)
        if (option_list_has(plan.transports, transports[i]))
            measure_transport(&plan, transports[i]);
    results_finish(&plan.results, columns);
    return 0;
}
