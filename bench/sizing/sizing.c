/* `bench sizing`: what --slowdown saves, beside fixed budgets. */
#include <math.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "commands.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "sizing/curve.h"
#include "sizing/trial.h"

#define MOST_BUDGETS 16
#define VM_THINK_NS MILLISECONDS(100)

static const char about[] =
    "Draws the memory saved against the measured slowdown, first for --slowdown and then for\n"
    "fixed budgets around the memory that it kept. For each point, fresh servers run with and\n"
    "without memblade at the same time, on one CPU each. It needs two CPUs and a quiet machine.";

static const struct column columns[] = {
    {"workload", "Workload", CELL_TEXT},
    {"setting", "Setting", CELL_TEXT},
    {"demand_bytes", "Unpaged", CELL_SIZE},
    {"local_bytes", "Local", CELL_SIZE},
    {"saved_percent", "Saved %", CELL_NUMBER},
    {"slowdown_percent", "Slowdown %", CELL_NUMBER},
    {"slowdown_error", "+/-", CELL_NUMBER},
    {"reported_percent", "Reported %", CELL_NUMBER},
    {"busy_slowdown_percent", "While busy %", CELL_NUMBER},
    {"versus_best_fixed", "vs best fixed", CELL_NUMBER},
    {0},
};

struct choices {
    const char *workload;
    const char *slowdown;
    const char *budgets;
    uint64_t slowdown_hundredths;
    uint64_t percents[MOST_BUDGETS];
    size_t budget_count;
};

static void choose_cpus(struct trial_plan *plan)
{
    cpu_set_t allowed;
    size_t found = 0;
    CPU_ZERO(&allowed);
    sched_getaffinity(0, sizeof(allowed), &allowed);
    for (size_t cpu = 0; cpu < CPU_SETSIZE && found < COUNT_OF(plan->cpus); cpu++)
        if (CPU_ISSET(cpu, &allowed))
            plan->cpus[found++] = cpu;
    if (found < COUNT_OF(plan->cpus))
        usage_error("this needs two CPUs: one for the paged servers, and one for the plain ones");
}

static void choose_workload(struct team_recipe *recipe, const char *workload)
{
    bool is_vms = strcmp(workload, "vms") == 0;
    recipe->is_redis = strcmp(workload, "redis") == 0;
    if (is_vms != (recipe->guest.vm_image != NULL))
        usage_error("--workload vms and --vm-image go together; bench/tpcc/make-vm-image in the "
                    "source tree makes the image");
    if (recipe->is_redis && !program_exists("redis-server"))
        usage_error("--workload redis needs redis-server; install it");
    if (recipe->is_redis && recipe->guests > 1)
        usage_error("--workload redis runs one server; drop --guests");
    if (!recipe->guests)
        recipe->guests = is_vms ? 2 : 1;
    if (is_vms && !recipe->think_ns)
        recipe->think_ns = VM_THINK_NS;
}

static void read_limits(struct choices *choices)
{
    const char *problem =
        parse_percent_hundredths(choices->slowdown, &choices->slowdown_hundredths);
    if (problem || choices->slowdown_hundredths == 0 || choices->slowdown_hundredths > 9000)
        usage_error("--slowdown '%s': write a percentage up to 90, such as 5%%", choices->slowdown);
    if (strcmp(choices->budgets, "none") != 0)
        choices->budget_count = flags_split_numbers("budgets", choices->budgets, FLAG_COUNT,
                                                    choices->percents, MOST_BUDGETS);
    for (size_t i = 0; i < choices->budget_count; i++)
        if (choices->percents[i] < 10 || choices->percents[i] > 1000)
            usage_error("--budgets are percentages from 10 to 1000");
}

static json_t *measure(const struct trial_plan *plan, const struct choices *choices, uint64_t local)
{
    char *setting = local ? must_format("--local %s", format_size(local).text)
                          : must_format("--slowdown %s", choices->slowdown);
    log_info("measuring %s", setting);
    const struct guest_recipe *guest = &plan->recipe.guest;
    json_t *row =
        json_pack("{ss ss sb sb}", "workload", choices->workload, "setting", setting, "fixed",
                  local > 0, "emulated", guest->vm_image && strcmp(guest->accel, "tcg") == 0);
    json_object_update_new(row, trial_run(plan, local, choices->slowdown));
    free(setting);
    return row;
}

static void run(const struct trial_plan *plan, const struct choices *choices,
                struct results *results)
{
    json_t *own = measure(plan, choices, 0), *rows = json_pack("[O]", own);
    results_add(results, own);
    for (size_t i = 0; i < choices->budget_count; i++) {
        uint64_t local = (uint64_t)stat_of(own, "local_bytes") / 100 * choices->percents[i];
        json_t *row = measure(plan, choices, max_u64(local, MIB(1)));
        json_array_append(rows, row);
        results_add(results, row);
    }
    if (choices->budget_count > 0) {
        double best = curve_best_fixed(rows, (double)choices->slowdown_hundredths / 100);
        stat_set(own, "best_fixed_saved_percent", best);
        stat_set(own, "versus_best_fixed", stat_of(own, "saved_percent") / best);
    }
    results_finish(results, columns);
    if (!results->json && !results->markdown)
        curve_draw(stdout, rows);
    json_decref(rows);
}

int bench_sizing(int argc, char **argv)
{
    static struct trial_plan plan = {
        .recipe = {.redis_bytes = MIB(128),
                   .guest = {.scale = TPCC_FULL_SCALE, .accel = "tcg", .vm_bytes = MIB(256)}},
        .transport = "shm",
        .settle_ns = SECONDS(30),
        .measure_ns = SECONDS(14),
        .turn_ns = MILLISECONDS(250),
    };
    struct team_recipe *recipe = &plan.recipe;
    struct choices choices = {.workload = "databases", .slowdown = "5%", .budgets = "75,100,130"};
    struct results results = RESULTS_DEFAULTS;
    const struct flag flags[] = {
        FLAG_ONE_OF("workload", &choices.workload,
                    "Saturated TPC-C-like databases or Redis, or lightly loaded Linux VMs",
                    "databases|redis|vms"),
        FLAG("slowdown", FLAG_TEXT, &choices.slowdown, "The host's --slowdown"),
        FLAG("budgets", FLAG_TEXT, &choices.budgets,
             "Fixed budgets, in percent of what --slowdown kept local; or none"),
        FLAG_ONE_OF("transport", &plan.transport, "To the blade", "shm|tcp"),
        FLAG("settle", FLAG_DURATION, &plan.settle_ns, "Work at each point before it is measured"),
        FLAG_RANGE("measure", FLAG_DURATION, &plan.measure_ns, "Work that is measured", SECONDS(1),
                   0),
        FLAG_RANGE("guests", FLAG_COUNT, &recipe->guests,
                   "Servers on each side; default: 1, or 2 VMs", 1, TEAM_MOST_GUESTS),
        FLAG("think", FLAG_DURATION, &recipe->think_ns,
             "Pause between small batches of work; default: none, or 100ms for VMs"),
        FLAG_RANGE("scale", FLAG_COUNT, &recipe->guest.scale,
                   "Each database's size, in percent of a warehouse", 20, TPCC_FULL_SCALE),
        FLAG("databases", FLAG_TEXT, &recipe->guest.databases,
             "A folder that keeps loaded databases for the next run"),
        FLAG_RANGE("size", FLAG_SIZE, &recipe->redis_bytes, "Of Redis's data", MIB(16), GIB(4)),
        FLAG("vm-image", FLAG_TEXT, &recipe->guest.vm_image, "The folder of the VMs' image"),
        FLAG_ONE_OF("accel", &recipe->guest.accel, "How QEMU runs them", "tcg|kvm"),
        FLAG_RANGE("vm-memory", FLAG_SIZE, &recipe->guest.vm_bytes, "Each VM's", MIB(128), GIB(1)),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(argc, argv, "sizing", about, flags);
    read_limits(&choices);
    choose_workload(recipe, choices.workload);
    choose_cpus(&plan);
    if (recipe->guest.vm_image)
        guest_check_vm_image(recipe->guest.vm_image);
    char *name = must_format("sizing-%s", choices.workload);
    results_open(&results, name, flags);
    char *console = must_format("%s/vm-consoles.log", results.folder);
    recipe->guest.console = console;
    if (!recipe->is_redis)
        guest_prepare_databases(&recipe->guest, recipe->guests);
    run(&plan, &choices, &results);
    free(console);
    free(name);
    return EXIT_SUCCESS;
}
