#include "base/page.h"
#include "commands.h"
#include "harness/results.h"
#include "harness/rounds.h"
#include "paging/rig.h"
#include "peers/peers.h"

static const struct column columns[] = {
    {"pager", "Pager", CELL_TEXT},
    {"local_bytes", "Local", CELL_SIZE},
    {"seconds", "Seconds a round", CELL_SPREAD},
    {"remote_reads", "Remote reads", CELL_NUMBER},
    {"remote_writes", "Remote writes", CELL_NUMBER},
    {"us_per_read", "us a read", CELL_NUMBER},
    {"table_bytes_per_page", "Table bytes a page", CELL_NUMBER},
    {"speedup", "Times as fast as swap", CELL_SPREAD},
    {0},
};

static json_t *describe(const struct side *side, const struct side *peer)
{
    json_t *row = json_pack("{ss}", "pager", side->name);
    for (const struct column *column = columns + 1; column->key; column++) {
        struct spread spread = side_spread(side, column->key);
        if (spread.median >= 0)
            stat_set_spread(row, column->key, spread);
    }
    if (peer)
        stat_set_spread(row, "speedup", side_ratio(peer, side, "seconds"));
    json_object_set(row, "samples", side->samples);
    return row;
}

int bench_mstress(int argc, char **argv)
{
    struct results results = RESULTS_DEFAULTS;
    struct rig_plan plan = rig_plan_default(MIB(512));
    uint64_t rounds = 5, local = 0, accesses = 0;
    bool peers = false;
    const struct flag flags[] = {
        MSTRESS_FLAGS(&plan.mstress, RIG_LEAST_SIZE),
        FLAG_RANGE("local", FLAG_SIZE, &local, "Local memory (default half the size)", MIB(1), 0),
        FLAG("accesses", FLAG_COUNT, &accesses, "Accesses over all rounds (default 55 a page)"),
        FLAG_RANGE("rounds", FLAG_COUNT, &rounds, "Turns that each side takes", 1, 1000),
        FLAG_ONE_OF("policy", &plan.policy, "Replacement policy", "adaptive|clock|round-robin"),
        FLAG_ONE_OF("transport", &plan.transport, "To the blade; tcp has TLS", "shm|tcp"),
        FLAG_ONE_OF("compress", &plan.compress, "On the blade", "none|lz4"),
        FLAG("latency", FLAG_DURATION, &plan.latency_ns, "Emulate a slower blade"),
        FLAG("peers", FLAG_SWITCH, &peers,
             "Take turns with kernel swap to RAM, or for tcp over NBD (needs root)"),
        RESULTS_FLAGS(&results),
        {0},
    };
    flags_read(argc, argv, "mstress",
               "Accesses hot and cold memory under memblade, and checks all that it reads.", flags);
    uint64_t pages = plan.mstress.size / PAGE_BYTES;
    local = local ? local : plan.mstress.size / 2;
    accesses = accesses ? accesses : ACCESSES_PER_PAGE * pages;
    plan.local = local;
    plan.accesses = max_u64(accesses / rounds, 1);
    plan.warm_up = pages;
    plan.check = true;

    bool is_shm = strcmp(plan.transport, "shm") == 0;
    struct rig_plan plans[] = {plan, plan};
    plans[1].name = is_shm ? "swap to RAM" : "swap over NBD";
    plans[1].pager = is_shm ? PAGER_SWAP_RAM : PAGER_SWAP_NBD;
    if (peers)
        peer_require(is_shm ? PEER_SWAP_RAM : PEER_SWAP_NBD);

    struct side sides[2] = {0};
    results_open(&results, "mstress", flags);
    rigs_compare("mstress", plans, sides, peers ? 2 : 1, rounds);
    results_add(&results, describe(&sides[0], peers ? &sides[1] : NULL));
    if (peers)
        results_add(&results, describe(&sides[1], NULL));
    rounds_free(sides, COUNT_OF(sides));
    results_finish(&results, columns);
    return 0;
}
