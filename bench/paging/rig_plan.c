#include <inttypes.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "harness/undo.h"
#include "paging/rig.h"
#include "tpcc/database.h"

struct rig_plan rig_plan_default(uint64_t size)
{
    struct rig_plan plan = {
        .name = "memblade",
        .mstress = MSTRESS_DEFAULTS,
        .guests = 1,
        .local = size / 2,
        .transport = "shm",
        .compress = "none",
        .policy = "adaptive",
        .host_options = "",
        .run_options = "",
        .warm_up = size / PAGE_BYTES,
        .accesses = 3 * size / PAGE_BYTES,
        .settle_ns = SECONDS(20),
    };
    plan.mstress.size = size;
    return plan;
}

uint64_t rig_plan_bytes(const struct rig_plan *plan)
{
    uint64_t given = plan->guests * plan->mstress.size;
    if (plan->pager == PAGER_NONE || plan->local >= given)
        return given;
    /* A page may be local and have a remote copy too. Swap is allocated whole, at twice that. */
    return plan->local +
           (plan->pager == PAGER_MEMBLADE || plan->pager == PAGER_BARE ? given : 2 * given);
}

void require_memory(uint64_t bytes)
{
    uint64_t available = KIB(file_read_number("/proc/meminfo", "MemAvailable:"));
    if (bytes > available)
        log_fatal("this needs %s of memory and %s is available; choose a smaller --size",
                  format_size(bytes).text, format_size(available).text);
}

void args_add_mstress(struct args *args, const struct mstress_options *options)
{
    args_add_bench(args);
    args_add_words(args, "workload mstress --wait --size %" PRIu64 " --threads %" PRIu64,
                   options->size, options->threads);
    args_add_words(args, "--hot %g --hot-accesses %g --shareable %g --writes %g", options->hot,
                   options->hot_accesses, options->shareable, options->writes);
    args_add_words(args, "--pattern %s --stride %" PRIu64 " %s %s", options->pattern,
                   options->stride, options->huge ? "--huge" : "",
                   options->time_faults ? "--time-faults" : "");
    if (options->pause_ns)
        args_add_words(args, "--pause %" PRIu64 "ns", options->pause_ns);
}

static const char *database_file(uint64_t bytes)
{
    static char *paths[TPCC_FULL_SCALE + 1];
    uint32_t scale = (uint32_t)min_u64(bytes / RIG_DATABASE_PERCENT_BYTES, TPCC_FULL_SCALE);
    if (!paths[scale]) {
        struct database *database = database_populate(1, scale);
        paths[scale] = scratch_path("database");
        database_save(database, paths[scale]);
        database_close(database);
    }
    return paths[scale];
}

void args_add_workload(struct args *args, const struct rig_plan *plan, uint64_t number)
{
    if (plan->work == WORK_BARE_FAULT) {
        args_add_bench(args);
        args_add_words(args, "workload bare-fault --wait");
        return;
    }
    if (plan->work == WORK_DATABASE) {
        args_add_bench(args);
        args_add_words(args, "workload database --wait --file");
        args_add(args, "%s", database_file(plan->mstress.size));
    } else {
        args_add_mstress(args, &plan->mstress);
        args_add_words(args, "--seed %" PRIu64, number);
    }
    args_add_words(args, "--access-seed %" PRIu64, number);
    if (plan->pager == PAGER_BARE)
        args_add_words(args, "--bare-local %" PRIu64, plan->local / plan->guests);
}

json_t *guest_answer(struct child *guest)
{
    /* Long enough for three guests of the report's size. */
    return child_read_json(guest, SECONDS(3600));
}
