/* One side of a comparison: guests, and whatever pages their memory. A rig can stay up and take
 * turns with others, so that many rounds need only one fill. */
#pragma once

#include "harness/daemon.h"
#include "workloads/workloads.h"

#define RIG_MOST_GUESTS 16
#define RIG_MOST_BUSY_LOOPS 4
#define RIG_DATABASE_PERCENT_BYTES KIB(746) /* of one warehouse, when loaded */
/* Twice the size at which the agent begins to manage a process. */
#define RIG_LEAST_SIZE MIB(16)

enum pager {
    PAGER_MEMBLADE,
    PAGER_NONE,
    PAGER_BARE, /* workloads/bare_pager.h */
    PAGER_SWAP_RAM,
    PAGER_SWAP_NBD,
};

enum work {
    WORK_MSTRESS,
    WORK_REDIS,
    WORK_DATABASE, /* an access is a transaction */
    WORK_BARE_FAULT,
};

/* What a turn measures. */
enum turn {
    TURN_ACCESS, /* `accesses`, or `turn_ns` of them, with the guests stopped between turns */
    TURN_STEADY, /* the same once background work has died down, with nothing stopped */
    TURN_IDLE,   /* CPU time over `turn_ns` once background work has died down */
    TURN_FILL,   /* the first touch of every page */
};

struct rig_plan {
    const char *name;
    enum pager pager;
    enum work work;
    enum turn turn;
    struct mstress_options mstress; /* its size is each guest's, whatever the work */
    uint64_t guests;
    uint64_t local; /* for all guests together */
    const char *transport, *compress, *policy, *host_options, *run_options;
    uint64_t busy_loops; /* neighbours that compete for the CPUs during a turn */
    uint64_t latency_ns;
    uint64_t warm_up, accesses, turn_ns; /* for each guest */
    uint64_t settle_ns;                  /* the longest wait for background work to die down */
    bool fresh;                          /* start anew for every turn */
    bool check;                          /* check every byte at the end */
};

/* mstress under memblade's defaults, on an uncompressed shm blade, with half its memory local. */
struct rig_plan rig_plan_default(uint64_t size);
/* Memory that the machine needs for it. */
uint64_t rig_plan_bytes(const struct rig_plan *plan);
void require_memory(uint64_t bytes);

struct side;

/* Runs interleaved rounds, and leaves each plan's samples in the side of the same index. A sample
 * has "seconds", "accesses_per_second", the work's own stats and, where there is a pager,
 * "remote_reads", "remote_writes", "remote_accesses", "reads_per_second", "us_per_read" and
 * "local_bytes". memblade adds "faults", "victim_selection_seconds", "table_bytes_per_page" and,
 * counted from its start, "writes_per_page". */
void rigs_compare(const char *title, const struct rig_plan *plans, struct side *sides, size_t count,
                  uint64_t rounds);

/* Adds the flags that give a workload these options. */
void args_add_mstress(struct args *args, const struct mstress_options *options);
/* Adds the command of guest `number`, for any work but Redis. */
void args_add_workload(struct args *args, const struct rig_plan *plan, uint64_t number);
/* A guest's answer to an order. */
json_t *guest_answer(struct child *guest);
