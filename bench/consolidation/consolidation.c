/* `bench consolidation`: the report's figure 9, and what figure 10 is computed from. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/units.h"
#include "commands.h"
#include "consolidation/point.h"
#include "peers/peers.h"

#define CONFIGURATION_WORDS "max,base,cbps,dm,dm+cbps"
#define DATABASE_BYTES_PER_PERCENT MIB(1) /* a little more than it takes */

static const char about[] =
    "Runs more and more TPC-C-like databases on one machine, in the five configurations of\n"
    "HPL-2011-31: Max has memory for all guests, Base for half, CBPS is Base with page sharing,\n"
    "DM is Base with a blade, and DM+CBPS has both. They take turns, saturated and then at a\n"
    "fixed load. For one quick point: --guests 8 --configurations dm";

static const struct configuration configurations[EXPERIMENT_MAX_FLEETS] = {
    {"max", "Max", .limited = false},
    {"base", "Base", .limited = true},
    {"cbps", "CBPS", .limited = true, .shares = true},
    {"dm", "DM", .limited = true, .pages = true},
    {"dm+cbps", "DM+CBPS", .limited = true, .shares = true, .pages = true},
    {"", "KSM+swap", .limited = true, .shares = true, .pages = true, .by_kernel = true},
};

static const struct column columns[] = {
    {"kind", "Run as", CELL_TEXT},
    {"guests", "Guests", CELL_NUMBER},
    {"configuration", "Configuration", CELL_TEXT},
    {"outcome", "Memory", CELL_TEXT},
    {"used_bytes", "Used", CELL_SIZE},
    {"local_bytes", "Local", CELL_SIZE},
    {"shared_fraction", "Shared", CELL_NUMBER},
    {"reads_per_transaction", "Remote reads/tx", CELL_NUMBER},
    {"throughput", "Tx/s", CELL_NUMBER},
    {"versus_max", "vs Max", CELL_SPREAD},
    {"versus_ksm", "vs KSM+swap", CELL_SPREAD},
    {"guests_within_limit", "Within limit", CELL_NUMBER},
    {"worst_p90_ms", "Worst p90 ms", CELL_NUMBER},
    {0},
};

struct choices {
    const char *guests;
    const char *configurations;
    bool peers;
    uint64_t points[FLEET_MAX_GUESTS];
    size_t point_count;
};

static void choose_points(struct choices *choices, uint64_t capacity)
{
    if (!choices->guests) {
        for (; choices->point_count < capacity; choices->point_count++)
            choices->points[choices->point_count] = choices->point_count + 1;
        return;
    }
    choices->point_count = flags_split_numbers("guests", choices->guests, FLAG_COUNT,
                                               choices->points, COUNT_OF(choices->points));
    for (size_t i = 0; i < choices->point_count; i++) {
        if (choices->points[i] <= (i ? choices->points[i - 1] : 0) || choices->points[i] > capacity)
            usage_error("--guests must be rising numbers from 1 to --capacity (%" PRIu64 ")",
                        capacity);
    }
}

static void choose_fleets(struct experiment *experiment, const struct choices *choices,
                          const struct fleet_recipe *recipe)
{
    flags_check_words("configurations", choices->configurations, CONFIGURATION_WORDS);
    for (size_t i = 0; i < COUNT_OF(configurations); i++) {
        const struct configuration *configuration = &configurations[i];
        bool listed = !configuration->limited ||
                      option_list_has(choices->configurations, configuration->word);
        if (configuration->by_kernel ? choices->peers : listed)
            experiment->fleets[experiment->fleet_count++] =
                (struct fleet){.configuration = configuration, .recipe = recipe};
    }
    if (choices->peers) {
        peer_require(PEER_SWAP_RAM);
        peer_require(PEER_KSM);
    }
}

/* Every fleet is in memory at once, with its blade, and so are the database files. */
static void size_memory(struct fleet_recipe *recipe, uint64_t guests, size_t fleets)
{
    uint64_t database = recipe->guest.scale * DATABASE_BYTES_PER_PERCENT;
    if (!recipe->guest.vm_bytes)
        recipe->guest.vm_bytes = MIB(128) + database;
    uint64_t each = recipe->guest.vm_image ? recipe->guest.vm_bytes + MIB(64) : database;
    recipe->ample_bytes = guests * (2 * each + MIB(64));
    uint64_t needed = guests * (fleets * each + database);
    uint64_t available = KIB(file_read_number("/proc/meminfo", "MemAvailable:"));
    if (needed > available)
        usage_error("this needs about %s of memory, and %s is available; lower --scale or "
                    "--guests, or choose fewer --configurations",
                    format_size(needed).text, format_size(available).text);
}

static void run(struct experiment *experiment, const struct choices *choices,
                struct fleet_recipe *recipe, const struct flag *flags)
{
    struct guest_recipe *guest = &recipe->guest;
    uint64_t most = choices->points[choices->point_count - 1];
    if (guest->vm_image)
        guest_check_vm_image(guest->vm_image);
    size_memory(recipe, most, experiment->fleet_count);
    results_open(&experiment->results, guest->vm_image ? "consolidation-vm" : "consolidation",
                 flags);
    char *console = must_format("%s/vm-consoles.log", experiment->results.folder);
    guest->console = console;
    if (guest->vm_image)
        log_info("the VMs' consoles go to %s", console);
    if (guest->vm_image && strcmp(guest->accel, "tcg") == 0)
        log_warning("these VMs are emulated, which slows them and so flatters paging");

    guest_prepare_databases(guest, most);
    for (size_t i = 0; i < choices->point_count; i++)
        point_measure(experiment, choices->points[i]);
    for (size_t i = 0; i < experiment->fleet_count; i++)
        fleet_close(&experiment->fleets[i]);
    log_info("every database meets TPC-C's consistency conditions");
    results_finish(&experiment->results, columns);
    free(console);
}

int bench_consolidation(int argc, char **argv)
{
    static struct fleet_recipe recipe = {
        .guest = {.scale = TPCC_FULL_SCALE, .accel = "tcg"},
        .host_options = "--compress none",
    };
    struct choices choices = {.configurations = CONFIGURATION_WORDS};
    struct experiment experiment = {
        .capacity = 8,
        .settle_ns = SECONDS(3),
        .warm_up = 10000,
        .rounds = 10,
        .turn_ns = MILLISECONDS(400),
        .load_ns = SECONDS(2),
        .results = RESULTS_DEFAULTS,
    };
    const struct flag flags[] = {
        FLAG_RANGE("capacity", FLAG_COUNT, &experiment.capacity,
                   "The guests that Max has memory for", 2, FLEET_MAX_GUESTS),
        FLAG("guests", FLAG_TEXT, &choices.guests, "Numbers of guests, such as 4,8; default: all"),
        FLAG("configurations", FLAG_TEXT, &choices.configurations, "Those to run beside Max"),
        FLAG("peers", FLAG_SWITCH, &choices.peers, "Add KSM with kernel swap; needs root"),
        FLAG_RANGE("scale", FLAG_COUNT, &recipe.guest.scale,
                   "Each database's size, in percent of a warehouse", 5, TPCC_FULL_SCALE),
        FLAG("databases", FLAG_TEXT, &recipe.guest.databases,
             "A folder that keeps loaded databases for the next run"),
        FLAG("vm-image", FLAG_TEXT, &recipe.guest.vm_image, "Run VMs, from this folder's image"),
        FLAG_ONE_OF("accel", &recipe.guest.accel, "How QEMU runs them", "tcg|kvm"),
        FLAG_RANGE("vm-memory", FLAG_SIZE, &recipe.guest.vm_bytes,
                   "Each VM's; default: 128M more than its database", MIB(128), 0),
        FLAG("host-options", FLAG_TEXT, &recipe.host_options, "For each host and its blade"),
        FLAG("settle", FLAG_DURATION, &experiment.settle_ns, "Idle time for finding shared pages"),
        FLAG_RANGE("warm-up", FLAG_COUNT, &experiment.warm_up,
                   "Transactions for each guest before each point", 1, 0),
        FLAG_RANGE("rounds", FLAG_COUNT, &experiment.rounds, "Saturated turns at each point", 1, 0),
        FLAG_RANGE("turn", FLAG_DURATION, &experiment.turn_ns, "The length of one",
                   MILLISECONDS(10), 0),
        FLAG("load-time", FLAG_DURATION, &experiment.load_ns, "Time at a fixed load; 0 for none"),
        FLAG_RANGE("rate", FLAG_COUNT, &experiment.rate,
                   "That load, for each guest a second; default: calibrated", 0, 1000000),
        FLAG("limit", FLAG_DURATION, &experiment.limit_ns,
             "For its 90th-percentile response; default: calibrated"),
        RESULTS_FLAGS(&experiment.results),
        {0},
    };
    flags_read(argc, argv, "consolidation", about, flags);
    choose_points(&choices, experiment.capacity);
    choose_fleets(&experiment, &choices, &recipe);
    run(&experiment, &choices, &recipe, flags);
    return EXIT_SUCCESS;
}
