#include <inttypes.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "paging/rig.h"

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
    return plan->local + (plan->pager == PAGER_MEMBLADE ? given : 2 * given);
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
}

json_t *guest_answer(struct child *guest)
{
    /* Long enough for three guests of the report's size. */
    return child_read_json(guest, SECONDS(3600));
}
