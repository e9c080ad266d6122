/* TPC-C transactions on one database, with no client and no socket to dilute the cost of paging. */
#include "tpcc/database.h"

#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "harness/rounds.h"
#include "tpcc/terminal.h"
#include "workloads/bare_pager.h"
#include "workloads/workloads.h"

/* Enough for the heap to reach its lasting size. */
#define OPENING_TRANSACTIONS 200

static json_t *run(struct database *database, struct tpcc_random *random, uint64_t transactions)
{
    uint64_t start = now_ns();
    for (uint64_t i = 0; i < transactions; i++) {
        struct tpcc_request request = tpcc_next_request(random, database_scale(database));
        if (database_answer(database, &request).status > TPCC_ROLLED_BACK)
            log_fatal("the database refused a transaction");
    }
    json_t *stats =
        json_pack("{ss sf}", "step", "run", "seconds", (double)(now_ns() - start) / 1e9);
    stat_set(stats, "accesses", (double)transactions);
    bare_pager_report(stats);
    return stats;
}

static json_t *check(struct database *database)
{
    struct tpcc_reply reply = database_check(database, true);
    if (reply.status != TPCC_DONE)
        log_fatal("the database fails TPC-C's consistency condition %" PRId64, reply.value);
    return json_pack("{ss}", "step", "check");
}

static void obey_orders(struct database *database, struct tpcc_random *random)
{
    char verb[16];
    uint64_t number;
    while (workload_read_order(verb, &number)) {
        if (strcmp(verb, "run") == 0)
            workload_answer(run(database, random, number));
        else if (strcmp(verb, "check") == 0)
            workload_answer(check(database));
        else
            usage_error("unknown order '%s'; send run N or check", verb);
    }
}

int workload_database(int argc, char **argv)
{
    const char *path = NULL;
    uint64_t transactions = 10000, seed = 1, bare_local = 0;
    bool wait = false;
    const struct flag flags[] = {
        FLAG("file", FLAG_TEXT, &path, "A database that `memblade-tpcc load` has made"),
        FLAG("accesses", FLAG_COUNT, &transactions, "Transactions to run"),
        FLAG("access-seed", FLAG_COUNT, &seed, "Chooses the transactions"),
        BARE_PAGER_FLAG(&bare_local),
        FLAG("wait", FLAG_SWITCH, &wait, "After loading, obey standard input: run N, check"),
        {0},
    };
    flags_read(argc, argv, "workload database",
               "Runs TPC-C-like transactions on an SQLite database in memory, and checks it.",
               flags);
    if (!path)
        usage_error("--file is missing");
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    struct database *database = database_restore(path);
    struct tpcc_random random = {seed};
    json_t *opening = run(database, &random, OPENING_TRANSACTIONS);
    if (bare_local)
        bare_pager_start(database_image(database), DATABASE_ROOM_BYTES, bare_local);
    workload_answer(opening);
    if (wait) {
        obey_orders(database, &random);
    } else {
        workload_answer(run(database, &random, transactions));
        workload_answer(check(database));
    }
    database_close(database);
    return 0;
}
