#include "paging/speed_rows.h"

#include "base/clock.h"
#include "base/page.h"
#include "tpcc/protocol.h"

#define FULL_SIZE MIB(512)
#define DATABASE_HEAP_BYTES MIB(3)

static uint64_t pages_of(const struct rig_plan *plan)
{
    return plan->mstress.size / PAGE_BYTES;
}

static void resize(struct rig_plan *plan, uint64_t size)
{
    plan->mstress.size = max_u64(size, RIG_LEAST_SIZE);
    plan->local = plan->mstress.size / 2;
    plan->warm_up = pages_of(plan);
}

static void against(const struct rig_plan *subject, struct rig_plan *reference, enum pager pager,
                    const char *name)
{
    *reference = *subject;
    reference->pager = pager;
    reference->name = name;
}

static void plan_mstress(struct rig_plan *subject, struct rig_plan *reference)
{
    against(subject, reference, PAGER_SWAP_RAM, "swap to RAM");
}

static void plan_two_threads(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->mstress.threads = 2;
    plan_mstress(subject, reference);
}

/* A turn is one whole pass, since a policy may rightly keep one part of the memory. */
static void make_scan(struct rig_plan *plan, const char *pattern, double writes)
{
    plan->mstress.pattern = pattern;
    plan->mstress.writes = writes;
    plan->accesses = pages_of(plan);
}

static void plan_sequential(struct rig_plan *subject, struct rig_plan *reference)
{
    make_scan(subject, "sequential", 0);
    plan_mstress(subject, reference);
}

static void plan_sequential_write(struct rig_plan *subject, struct rig_plan *reference)
{
    make_scan(subject, "sequential", 1);
    plan_mstress(subject, reference);
}

static void plan_strided(struct rig_plan *subject, struct rig_plan *reference)
{
    make_scan(subject, "strided", 0);
    plan_mstress(subject, reference);
}

static void plan_tcp(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->transport = "tcp";
    subject->accesses = pages_of(subject);
    against(subject, reference, PAGER_SWAP_NBD, "swap over NBD");
}

static void plan_redis(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->work = WORK_REDIS;
    subject->accesses = pages_of(subject) / 4;
    plan_mstress(subject, reference);
}

static void plan_fault(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->mstress.time_faults = true;
    subject->accesses = pages_of(subject) / 2;
    against(subject, reference, PAGER_NONE, "bare userfaultfd");
    reference->work = WORK_BARE_FAULT;
    reference->accesses = reference->warm_up = subject->accesses / 8;
}

/* These rows count reads, which scale with the size, so they use less memory and longer turns. */
static void against_round_robin(struct rig_plan *subject, struct rig_plan *reference,
                                const char *pattern, uint64_t accesses_per_page)
{
    subject->mstress.pattern = pattern;
    subject->warm_up = subject->accesses = accesses_per_page * pages_of(subject);
    against(subject, reference, PAGER_MEMBLADE, "round-robin");
    reference->policy = "round-robin";
}

static void plan_policy(struct rig_plan *subject, struct rig_plan *reference)
{
    resize(subject, subject->mstress.size / 8);
    against_round_robin(subject, reference, "hot-cold", ACCESSES_PER_PAGE);
}

static void plan_policy_loop(struct rig_plan *subject, struct rig_plan *reference)
{
    resize(subject, subject->mstress.size / 8);
    subject->local = subject->mstress.size / 5 * 4;
    against_round_robin(subject, reference, "sequential", 3);
}

static void plan_policy_scan(struct rig_plan *subject, struct rig_plan *reference)
{
    resize(subject, subject->mstress.size / 8);
    against_round_robin(subject, reference, "hot-scan", 27);
}

static void plan_policy_moving(struct rig_plan *subject, struct rig_plan *reference)
{
    resize(subject, subject->mstress.size / 8);
    against_round_robin(subject, reference, "moving", 20);
}

/* A full warehouse at the default size, and half of it local. */
static void make_databases(struct rig_plan *plan, uint64_t guests)
{
    uint64_t scale = min_u64(TPCC_FULL_SCALE * plan->mstress.size / FULL_SIZE, TPCC_FULL_SCALE);
    plan->work = WORK_DATABASE;
    plan->guests = guests;
    plan->warm_up = 80 * scale;
    plan->accesses = 10 * scale;
    plan->mstress.size = max_u64(scale * RIG_DATABASE_PERCENT_BYTES, RIG_LEAST_SIZE);
    plan->local = guests * (plan->mstress.size / 2 + DATABASE_HEAP_BYTES);
    plan->run_options = "--no-share";
    plan->check = true;
}

static void plan_race(struct rig_plan *subject, struct rig_plan *reference)
{
    make_databases(subject, 8);
    against(subject, reference, PAGER_BARE, "the bare pager");
}

static void plan_race_defaults(struct rig_plan *subject, struct rig_plan *reference)
{
    make_databases(subject, 8);
    against(subject, reference, PAGER_MEMBLADE, "no sharing, no LZ4");
    subject->run_options = "";
    subject->compress = "lz4";
}

static void plan_race_reads(struct rig_plan *subject, struct rig_plan *reference)
{
    make_databases(subject, 2);
    subject->accesses *= 2;
    against(subject, reference, PAGER_MEMBLADE, "round-robin");
    reference->policy = "round-robin";
}

/* With a quarter local, every pass sends most pages away again. */
static void plan_clean(struct rig_plan *subject, struct rig_plan *reference)
{
    (void)reference;
    resize(subject, subject->mstress.size / 4);
    make_scan(subject, "sequential", 0);
    subject->transport = "tcp";
    subject->local = subject->mstress.size / 4;
    subject->warm_up = 0;
    subject->accesses *= 4;
    subject->fresh = true;
}

static void plan_tail(struct rig_plan *subject, struct rig_plan *reference)
{
    (void)reference;
    subject->accesses = min_u64(pages_of(subject) / 32, 4000);
    resize(subject, subject->mstress.size / 4);
    subject->transport = "tcp";
    subject->local = subject->mstress.size / 4;
    subject->warm_up = subject->accesses / 16;
    subject->busy_loops = RIG_MOST_BUSY_LOOPS;
    subject->mstress.hot_accesses = subject->mstress.writes = 0;
    subject->mstress.pause_ns = MILLISECONDS(1);
    subject->mstress.time_faults = true;
}

static void plan_fits(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->local = 2 * subject->mstress.size;
    subject->turn = TURN_STEADY;
    against(subject, reference, PAGER_NONE, "no memblade");
}

static void plan_fits_huge(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->mstress.huge = true;
    plan_fits(subject, reference);
}

static void plan_touch(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->local = 2 * subject->mstress.size;
    subject->turn = TURN_FILL;
    subject->fresh = true;
    against(subject, reference, PAGER_NONE, "no memblade");
}

static void plan_touch_huge(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->mstress.huge = true;
    plan_touch(subject, reference);
}

/* Turns end by the clock, so that all guests are busy throughout. */
static void plan_guests(struct rig_plan *subject, struct rig_plan *reference)
{
    subject->turn_ns = subject->accesses * MICROSECONDS(3);
    resize(subject, subject->mstress.size / 8);
    against(subject, reference, PAGER_MEMBLADE, "2 guests");
    subject->local *= subject->guests = 8;
    reference->local *= reference->guests = 2;
}

static void plan_large(struct rig_plan *subject, struct rig_plan *reference)
{
    against(subject, reference, PAGER_MEMBLADE, "a tenth of it");
    resize(subject, 10 * subject->mstress.size);
}

static void plan_idle(struct rig_plan *subject, struct rig_plan *reference)
{
    (void)reference;
    subject->turn = TURN_IDLE;
    subject->turn_ns = subject->settle_ns / 4;
}

static void plan_tables(struct rig_plan *subject, struct rig_plan *reference)
{
    (void)subject, (void)reference;
}

#define SPEED(least) {{"accesses_per_second", "accesses a second", least, 0}}
#define READS(most)                                                                                \
    {                                                                                              \
        {                                                                                          \
            "remote_reads", "remote reads", 0, most                                                \
        }                                                                                          \
    }
#define TIME(most)                                                                                 \
    {                                                                                              \
        {                                                                                          \
            "seconds", "seconds", 0, most                                                          \
        }                                                                                          \
    }

const struct speed_row speed_rows[] = {
    {"race",
     "8 databases, half local",
     plan_race,
     16,
     THIRD_LOCAL,
     false,
     {{"accesses_per_second", "transactions a second", 1, 0},
      {"reads_per_access", "remote reads a transaction", 0, 0}}},
    {"race-defaults",
     "8 databases, sharing and LZ4",
     plan_race_defaults,
     16,
     THIRD_NONE,
     false,
     {{"accesses_per_second", "transactions a second", 0.95, 0}}},
    {"race-reads",
     "adaptive, databases",
     plan_race_reads,
     8,
     THIRD_NONE,
     false,
     {{"reads_per_access", "remote reads a transaction", 0, 0.8}}},
    {"clean",
     "4 passes of reads, TCP blade",
     plan_clean,
     3,
     THIRD_NONE,
     false,
     {{"writes_per_page", "remote writes a page", 0, 1.2}}},
    {"tail",
     "Cold reads beside 4 busy loops, TCP blade",
     plan_tail,
     3,
     THIRD_NONE,
     false,
     {{"p99_over_median", "99th percentile over median", 0, 6},
      {"median_fault_us", "median, us", 0, 0},
      {"p99_fault_us", "99th percentile, us", 0, 0}}},
    {"mstress", "mstress, 1 thread", plan_mstress, 5, THIRD_LZ4, true, SPEED(2)},
    {"threads", "mstress, 2 threads", plan_two_threads, 5, THIRD_LZ4, true, SPEED(1.5)},
    {"sequential", "Sequential scan, reading", plan_sequential, 3, THIRD_LZ4, false, SPEED(2)},
    {"rewrite", "Sequential scan, writing", plan_sequential_write, 3, THIRD_LZ4, false, SPEED(2)},
    {"strided", "Strided scan, reading", plan_strided, 3, THIRD_LZ4, false, SPEED(2)},
    {"tcp", "mstress, TCP blade with TLS", plan_tcp, 5, THIRD_LZ4, false, SPEED(1.5)},
    {"redis",
     "Redis, skewed keys",
     plan_redis,
     5,
     THIRD_LZ4,
     false,
     {{"accesses_per_second", "requests a second", 1.1, 0},
      {"p99_us", "99th percentile, us", 0, 1}}},
    {"fault",
     "One remote fault",
     plan_fault,
     9,
     THIRD_LZ4,
     false,
     {{"median_fault_us", "median, us", 0, 1.25}}},
    {"policy", "adaptive, mstress", plan_policy, 3, THIRD_NONE, false, READS(0)},
    {"policy-loop", "adaptive, a loop", plan_policy_loop, 3, THIRD_NONE, false, READS(1.05)},
    {"policy-scan", "adaptive, hot set and scan", plan_policy_scan, 3, THIRD_NONE, false,
     READS(1.05)},
    {"policy-moving", "adaptive, moving hot set", plan_policy_moving, 3, THIRD_NONE, false,
     READS(1.05)},
    {"fits", "All local, steady", plan_fits, 41, THIRD_CONTROL, false, TIME(1.02)},
    {"fits-huge", "All local, steady, huge pages", plan_fits_huge, 41, THIRD_CONTROL, false,
     TIME(1.02)},
    {"touch", "All local, first touch", plan_touch, 5, THIRD_NONE, false, TIME(1.3)},
    {"touch-huge", "All local, first touch, huge pages", plan_touch_huge, 5, THIRD_NONE, false,
     TIME(1.3)},
    {"guests",
     "8 busy guests",
     plan_guests,
     5,
     THIRD_NONE,
     false,
     {{"reads_per_second", "remote reads a second", 0.9, 0}}},
    {"large",
     "10 times the memory",
     plan_large,
     5,
     THIRD_NONE,
     false,
     {{"us_per_read", "us a remote read", 0, 1.2}}},
    {"idle",
     "Idle guest, host and blade",
     plan_idle,
     3,
     THIRD_NONE,
     false,
     {{"cpu_percent", "% of a core", 0, 0.5}}},
    {"tables",
     "The pager's tables",
     plan_tables,
     1,
     THIRD_NONE,
     false,
     {{"table_bytes_per_page", "bytes a managed page", 0, 24}}},
    {0},
};
