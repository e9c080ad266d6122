/* One point: the same servers with and without memblade, at the same time on a CPU each.
 *
 * They cannot take turns, as other benchmarks' sides do, because --slowdown would take a stopped
 * guest for an idle one. They swap CPUs after each turn instead. Paging's own work, the blade's
 * included, runs on the paged side's CPU, so all of it counts as slowdown. */
#pragma once

#include "sizing/team.h"

struct trial_plan {
    struct team_recipe recipe;
    const char *transport;
    size_t cpus[2];
    uint64_t settle_ns;
    uint64_t measure_ns;
    uint64_t turn_ns;
};

/* With `local_bytes` of 0 there is no budget, and the host has --slowdown `slowdown`. */
json_t *trial_run(const struct trial_plan *plan, uint64_t local_bytes, const char *slowdown);
