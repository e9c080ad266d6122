/* Checked accesses to random pages, each of them timed. */
#include <string.h>

#include "base/clock.h"
#include "base/page.h"
#include "harness/rounds.h"
#include "workloads/workloads.h"

static json_t *run_for(struct region *region, uint64_t duration_ns)
{
    static uint64_t random = 1;
    uint64_t start = now_ns();
    uint64_t longest = 0;
    uint64_t accesses = 0;
    for (uint64_t last = start; last - start < duration_ns; accesses++) {
        region_access(region, random_below(&random, region->pages), 0, 0, accesses % 2);
        uint64_t now = now_ns();
        longest = max_u64(longest, now - last);
        last = now;
    }
    json_t *stats = json_object();
    stat_set(stats, "accesses", (double)accesses);
    stat_set(stats, "longest_stall_ms", (double)longest / 1e6);
    return stats;
}

int workload_stalls(int argc, char **argv)
{
    uint64_t size = MIB(128);
    const struct flag flags[] = {
        FLAG_RANGE("size", FLAG_SIZE, &size, "Memory to fill", MIB(1), 0),
        {0},
    };
    flags_read(argc, argv, "workload stalls",
               "Fills memory, then obeys `run-for NS` on standard input, and answers with the "
               "longest that one access took. Checks every byte at the end.",
               flags);
    struct region region = {.pages = size / PAGE_BYTES, .writers = 1, .seed = 1};
    region_fill(&region);
    workload_answer(json_pack("{ss}", "step", "fill"));
    char verb[16];
    uint64_t duration_ns;
    while (workload_read_order(verb, &duration_ns)) {
        if (strcmp(verb, "run-for") != 0)
            usage_error("unknown order '%s'; send run-for NS", verb);
        workload_answer(run_for(&region, duration_ns));
    }
    for (uint64_t page = 0; page < region.pages; page++)
        region_check_page(&region, page);
    return 0;
}
