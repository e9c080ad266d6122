#include <pthread.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"
#include "harness/rounds.h"
#include "workloads/bare_pager.h"
#include "workloads/workloads.h"

#define ACCESSES_PER_CLOCK_READ 1024
#define MOST_TIMED_FAULTS 65536

struct worker {
    _Alignas(128) struct mstress *mstress;
    struct pattern pattern;
    pthread_t thread;
    uint64_t number;
    uint64_t wanted, done;
};

struct mstress {
    struct mstress_options options;
    struct region region;
    uint64_t deadline_ns;
    double *fault_ns; /* the first worker's, with --time-faults */
    size_t timed_faults;
    struct worker workers[MOST_WRITERS];
};

static void access_once(struct worker *worker)
{
    struct mstress *mstress = worker->mstress;
    uint64_t page = pattern_next(&worker->pattern);
    uint64_t record = random_below(&worker->pattern.random, PAGE_RECORDS);
    bool write = random_fraction(&worker->pattern.random) < mstress->options.writes;
    /* A missing hot page may only be parked, to see whether it is used: no remote fault. */
    bool timed = mstress->fault_ns && worker->number == 0 && page >= worker->pattern.hot_pages &&
                 mstress->timed_faults < MOST_TIMED_FAULTS &&
                 !region_is_resident(&mstress->region, page);
    uint64_t start = timed ? now_ns() : 0;
    region_access(&mstress->region, page, record, worker->number, write);
    if (timed)
        mstress->fault_ns[mstress->timed_faults++] = (double)(now_ns() - start);
    if (mstress->options.pause_ns)
        sleep_ns(mstress->options.pause_ns);
}

static void *work(void *context)
{
    struct worker *worker = context;
    uint64_t deadline = worker->mstress->deadline_ns;
    for (worker->done = 0; worker->done < worker->wanted; worker->done++) {
        if (deadline && (worker->done + 1) % ACCESSES_PER_CLOCK_READ == 0 && now_ns() > deadline)
            break;
        access_once(worker);
    }
    return NULL;
}

static json_t *step_stats(const char *step, uint64_t start_ns)
{
    return json_pack("{ss sf sf}", "step", step, "seconds", (double)(now_ns() - start_ns) / 1e9,
                     "main_thread_cpu_seconds",
                     (double)clock_read_ns(CLOCK_THREAD_CPUTIME_ID) / 1e9);
}

static void add_fault_times(const struct mstress *mstress, json_t *stats)
{
    double median = quantile(mstress->fault_ns, mstress->timed_faults, 0.5);
    double p99 = quantile(mstress->fault_ns, mstress->timed_faults, 0.99);
    stat_set(stats, "timed_faults", (double)mstress->timed_faults);
    stat_set(stats, "median_fault_us", median / 1e3);
    stat_set(stats, "p99_fault_us", p99 / 1e3);
    stat_set(stats, "p99_over_median", p99 / median);
}

static json_t *run(struct mstress *mstress, uint64_t accesses, uint64_t duration_ns)
{
    uint64_t threads = mstress->options.threads, start = now_ns(), done = 0;
    mstress->deadline_ns = duration_ns ? start + duration_ns : 0;
    mstress->timed_faults = 0;
    for (uint64_t i = 0; i < threads; i++) {
        struct worker *worker = &mstress->workers[i];
        worker->wanted = accesses / threads + (i < accesses % threads);
        int error = i > 0 ? pthread_create(&worker->thread, NULL, work, worker) : 0;
        if (error)
            log_fatal("cannot start a thread: %s", strerror(error));
    }
    work(&mstress->workers[0]);
    for (uint64_t i = 0; i < threads; i++) {
        if (i > 0)
            pthread_join(mstress->workers[i].thread, NULL);
        done += mstress->workers[i].done;
    }
    json_t *stats = step_stats("run", start);
    stat_set(stats, "accesses", (double)done);
    if (mstress->fault_ns)
        add_fault_times(mstress, stats);
    bare_pager_report(stats);
    return stats;
}

static json_t *check(const struct mstress *mstress)
{
    uint64_t start = now_ns();
    for (uint64_t page = 0; page < mstress->region.pages; page++)
        region_check_page(&mstress->region, page);
    return step_stats("check", start);
}

static json_t *discard(struct mstress *mstress)
{
    uint64_t start = now_ns(), pages = mstress->region.pages;
    for (uint64_t i = 0; i < pages / 16; i++)
        region_discard_page(&mstress->region,
                            random_below(&mstress->workers[0].pattern.random, pages));
    return step_stats("discard", start);
}

static json_t *fill(struct mstress *mstress, uint64_t seed, uint64_t access_seed)
{
    const struct mstress_options *options = &mstress->options;
    uint64_t pages = options->size / PAGE_BYTES;
    uint64_t hot_pages = min_u64(max_u64((uint64_t)((double)pages * options->hot), 1), pages - 1);
    for (uint64_t i = 0; i < options->threads; i++) {
        struct pattern pattern = {
            .kind = pattern_named(options->pattern),
            .pages = pages,
            .hot_pages = hot_pages,
            .hot_chance = options->hot_accesses,
            .stride = options->stride,
            .random = scramble(access_seed * MOST_WRITERS + i),
            .position = pages / options->threads * i,
        };
        mstress->workers[i] = (struct worker){.mstress = mstress, .pattern = pattern, .number = i};
    }
    if (options->time_faults)
        mstress->fault_ns = must_allocate(MOST_TIMED_FAULTS, sizeof(double));
    mstress->region = (struct region){
        .pages = pages,
        .twins = (uint64_t)((double)hot_pages * options->shareable) / 2,
        .writers = options->threads,
        .seed = seed,
        .huge = options->huge,
    };
    uint64_t start = now_ns();
    region_fill(&mstress->region);
    return step_stats("fill", start);
}

static void obey_orders(struct mstress *mstress, bool may_discard)
{
    char verb[16];
    uint64_t number;
    while (workload_read_order(verb, &number)) {
        if (strcmp(verb, "run") == 0)
            workload_answer(run(mstress, number, 0));
        else if (strcmp(verb, "run-for") == 0)
            workload_answer(run(mstress, UINT64_MAX, max_u64(number, 1)));
        else if (strcmp(verb, "discard") == 0 && may_discard)
            workload_answer(discard(mstress));
        else if (strcmp(verb, "check") == 0)
            workload_answer(check(mstress));
        else
            usage_error("unknown order '%s'; send run N, run-for NS, discard or check", verb);
    }
}

int workload_mstress(int argc, char **argv)
{
    static struct mstress mstress;
    uint64_t accesses = 0, seed = 1, access_seed = 1, bare_local = 0;
    bool wait = false, no_check = false;
    mstress.options = MSTRESS_DEFAULTS;
    const struct flag flags[] = {
        MSTRESS_FLAGS(&mstress.options, MIB(1)),
        FLAG("accesses", FLAG_COUNT, &accesses, "Accesses in all (default 55 for each page)"),
        FLAG_RANGE("seed", FLAG_COUNT, &seed, "Chooses the data", 0, 0xffffff),
        FLAG("access-seed", FLAG_COUNT, &access_seed, "Chooses the accesses"),
        FLAG("time-faults", FLAG_SWITCH, &mstress.options.time_faults,
             "Report the time to touch a missing cold page"),
        FLAG("pause", FLAG_DURATION, &mstress.options.pause_ns, "Sleep after each access"),
        BARE_PAGER_FLAG(&bare_local),
        FLAG("no-check", FLAG_SWITCH, &no_check, "Skip the final check of every byte"),
        FLAG("wait", FLAG_SWITCH, &wait,
             "After filling, obey standard input: run N, run-for NS, discard, check"),
        {0},
    };
    flags_read(argc, argv, "workload mstress",
               "Fills memory, accesses it, and checks it. Prints a line of JSON after each step.",
               flags);
    json_t *filled = fill(&mstress, seed, access_seed);
    if (bare_local)
        bare_pager_start(mstress.region.records, mstress.region.pages * PAGE_BYTES, bare_local);
    workload_answer(filled);
    if (wait) {
        obey_orders(&mstress, !bare_local); /* the bare pager would not see a discard */
        return 0;
    }
    workload_answer(
        run(&mstress, accesses ? accesses : ACCESSES_PER_PAGE * mstress.region.pages, 0));
    if (!no_check)
        workload_answer(check(&mstress));
    return 0;
}
