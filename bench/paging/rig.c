#include "paging/rig.h"

#include <inttypes.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "harness/process.h"
#include "harness/rounds.h"
#include "paging/redis.h"
#include "peers/peers.h"

#define QUIET_CPU_PERCENT 0.5

struct rig {
    const struct rig_plan *plan;
    struct daemon *blade, *host;
    struct peer_swap *swap;
    struct child *guests[RIG_MOST_GUESTS];
    struct redis_load *redis;
    double fill_seconds;
};

static void start_pager(struct rig *rig)
{
    const struct rig_plan *plan = rig->plan;
    /* Both pagers give up the remote copies of clean pages once they are half full. */
    uint64_t given = plan->guests * plan->mstress.size, room = 2 * given + MIB(64);
    if (plan->pager == PAGER_SWAP_RAM || plan->pager == PAGER_SWAP_NBD)
        rig->swap = peer_swap_start(plan->pager == PAGER_SWAP_RAM ? PEER_SWAP_RAM : PEER_SWAP_NBD,
                                    room, plan->local);
    if (plan->pager != PAGER_MEMBLADE)
        return;
    char latency[48] = "";
    if (plan->latency_ns)
        snprintf(latency, sizeof(latency), "--latency %" PRIu64 "ns", plan->latency_ns);
    char *blade_options = must_format("--compress %s %s", plan->compress, latency);
    char *host_options = must_format("--policy %s %s", plan->policy, plan->host_options);
    rig->blade = daemon_start_blade(plan->transport, room, blade_options);
    rig->host = daemon_start_host(plan->local, rig->blade, host_options);
    free(blade_options);
    free(host_options);
}

static void start_guests(struct rig *rig)
{
    const struct rig_plan *plan = rig->plan;
    struct child_options options = {.cgroup = rig->swap ? rig->swap->cgroup : NULL};
    for (uint64_t i = 0; i < plan->guests; i++) {
        struct args args = {0};
        args_add_run(&args, rig->host, plan->run_options);
        if (plan->work == WORK_REDIS)
            rig->redis = redis_load_create(plan->mstress.size, &args);
        else
            args_add_workload(&args, plan, i + 1);
        rig->guests[i] = child_start(&args, &options);
    }
}

/* The first guest's answer, with the longest time and the totals of the counts. */
static json_t *collect_answers(struct rig *rig)
{
    static const char *const counts[] = {"accesses", "remote_reads", "remote_writes",
                                         "local_bytes"};
    json_t *first = guest_answer(rig->guests[0]);
    for (uint64_t i = 1; i < rig->plan->guests; i++) {
        json_t *answer = guest_answer(rig->guests[i]);
        stat_set(first, "seconds", fmax(stat_of(first, "seconds"), stat_of(answer, "seconds")));
        for (size_t j = 0; j < COUNT_OF(counts); j++)
            stat_set(first, counts[j], stat_of(first, counts[j]) + stat_of(answer, counts[j]));
        json_decref(answer);
    }
    json_object_del(first, "step");
    json_object_del(first, "main_thread_cpu_seconds");
    return first;
}

static json_t *order_all(struct rig *rig, const char *verb, uint64_t number)
{
    if (rig->redis)
        return redis_load_run(rig->redis, number);
    for (uint64_t i = 0; i < rig->plan->guests; i++)
        child_send(rig->guests[i], "%s %" PRIu64, verb, number);
    return collect_answers(rig);
}

/* So that a waiting rig's background work is not done in another's turn. */
static void pause_guests(const struct rig *rig, bool paused)
{
    for (uint64_t i = 0; rig->plan->turn == TURN_ACCESS && i < rig->plan->guests; i++)
        kill(rig->guests[i]->pid, paused ? SIGSTOP : SIGCONT);
}

static uint64_t cpu_ns(const struct rig *rig)
{
    uint64_t sum = process_tree_cpu_ns(rig->host->child->pid);
    sum += process_tree_cpu_ns(rig->blade->child->pid);
    for (uint64_t i = 0; i < rig->plan->guests; i++)
        sum += process_tree_cpu_ns(rig->guests[i]->pid);
    return sum;
}

static double idle_cpu_percent(const struct rig *rig, uint64_t window_ns)
{
    uint64_t before = cpu_ns(rig), start = now_ns();
    sleep_ns(window_ns);
    uint64_t elapsed = now_ns() - start;
    return 100.0 * (double)excess_u64(cpu_ns(rig), before) / (double)elapsed;
}

static void settle(const struct rig *rig)
{
    uint64_t deadline = now_ns() + rig->plan->settle_ns;
    uint64_t window = min_u64(SECONDS(1), rig->plan->settle_ns);
    while (idle_cpu_percent(rig, window) >= QUIET_CPU_PERCENT) {
        if (now_ns() >= deadline) {
            log_info("background work has not died down; measuring all the same");
            return;
        }
    }
}

/* A guest that ran unmanaged would look very fast. */
static void require_managed(const struct rig *rig)
{
    json_t *stats = daemon_stat(rig->host);
    double given = (double)(rig->plan->guests * rig->plan->mstress.size);
    if (!(stat_of(stats, "managed_bytes") >= 0.8 * given))
        log_fatal("memblade is not managing the workload's memory; run `memblade doctor`");
    json_decref(stats);
}

static void start(struct rig *rig)
{
    const struct rig_plan *plan = rig->plan;
    start_pager(rig);
    start_guests(rig);
    json_t *fill = rig->redis ? redis_load_fill(rig->redis, rig->guests[0]) : collect_answers(rig);
    rig->fill_seconds = stat_of(fill, "seconds");
    json_decref(fill);
    if (rig->host)
        require_managed(rig);
    if (plan->turn != TURN_FILL)
        json_decref(order_all(rig, "run", plan->warm_up));
    if (rig->host && (plan->turn == TURN_STEADY || plan->turn == TURN_IDLE))
        settle(rig);
    pause_guests(rig, true);
}

static void stop(struct rig *rig)
{
    pause_guests(rig, false);
    if (rig->plan->check)
        json_decref(order_all(rig, "check", 0));
    redis_load_free(rig->redis);
    for (uint64_t i = 0; i < rig->plan->guests; i++)
        child_stop(rig->guests[i]);
    daemon_stop(rig->host);
    daemon_stop(rig->blade);
    peer_swap_stop(rig->swap);
    *rig = (struct rig){.plan = rig->plan};
}

static json_t *read_counters(const struct rig *rig)
{
    if (rig->host)
        return daemon_stat(rig->host);
    json_t *counters = json_object();
    if (rig->swap) {
        stat_set(counters, "remote_reads", (double)peer_swap_reads(rig->swap));
        stat_set(counters, "remote_writes", (double)peer_swap_writes(rig->swap));
        stat_set(counters, "local_bytes", (double)peer_swap_local_bytes(rig->swap));
    }
    return counters;
}

static double growth(const json_t *before, const json_t *after, const char *key)
{
    return stat_of(after, key) - stat_of(before, key);
}

static void add_rates(json_t *sample)
{
    double seconds = stat_of(sample, "seconds"), accesses = stat_of(sample, "accesses");
    double reads = stat_of(sample, "remote_reads");
    stat_set(sample, "accesses_per_second", accesses / seconds);
    stat_set(sample, "remote_accesses", reads + stat_of(sample, "remote_writes"));
    stat_set(sample, "reads_per_access", reads / accesses);
    stat_set(sample, "reads_per_second", reads / seconds);
    stat_set(sample, "us_per_read", seconds * 1e6 / reads);
}

static void add_paging_stats(json_t *sample, const json_t *before, const json_t *after)
{
    stat_set(sample, "remote_reads", growth(before, after, "remote_reads"));
    stat_set(sample, "remote_writes", growth(before, after, "remote_writes"));
    stat_set(sample, "local_bytes", stat_of(after, "local_bytes"));
    stat_set(sample, "faults", growth(before, after, "faults"));
    stat_set(sample, "victim_selection_seconds",
             growth(before, after, "victim_selection_ns") / 1e9);
    stat_set(sample, "table_bytes_per_page",
             stat_of(after, "table_bytes") * PAGE_BYTES / stat_of(after, "managed_bytes"));
}

static void start_busy_loops(struct child **loops, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        struct args args = {0};
        args_add_bench(&args);
        args_add_words(&args, "workload spin");
        loops[i] = child_start(&args, NULL);
    }
}

static json_t *take_access_turn(struct rig *rig)
{
    const struct rig_plan *plan = rig->plan;
    json_t *before = read_counters(rig);
    struct child *loops[RIG_MOST_BUSY_LOOPS] = {0};
    start_busy_loops(loops, plan->busy_loops);
    pause_guests(rig, false);
    json_t *sample = plan->turn_ns ? order_all(rig, "run-for", plan->turn_ns)
                                   : order_all(rig, "run", plan->accesses);
    pause_guests(rig, true);
    for (size_t i = 0; i < COUNT_OF(loops); i++)
        child_stop(loops[i]);
    json_t *after = read_counters(rig);
    if (plan->pager != PAGER_BARE) /* which reports through the workload */
        add_paging_stats(sample, before, after);
    add_rates(sample);
    stat_set(sample, "writes_per_page",
             stat_of(after, "remote_writes") * PAGE_BYTES /
                 (double)(plan->guests * plan->mstress.size));
    double local = stat_of(sample, "local_bytes");
    if (rig->host && local > 1.05 * (double)(plan->local + MIB(2)))
        log_warning("%s had %s local, on a budget of %s; the comparison is not fair", plan->name,
                    format_size((uint64_t)local).text, format_size(plan->local).text);
    json_decref(before);
    json_decref(after);
    return sample;
}

static json_t *take_turn(const void *context)
{
    struct rig *rig = (struct rig *)context;
    json_t *sample;
    if (rig->plan->fresh)
        start(rig);
    if (rig->plan->turn == TURN_FILL)
        sample = json_pack("{sf}", "seconds", rig->fill_seconds);
    else if (rig->plan->turn == TURN_IDLE)
        sample = json_pack("{sf}", "cpu_percent", idle_cpu_percent(rig, rig->plan->turn_ns));
    else
        sample = take_access_turn(rig);
    if (rig->plan->fresh)
        stop(rig);
    return sample;
}

static void log_summary(const char *title, const struct side *side)
{
    double reads = side_spread(side, "remote_reads").median;
    if (reads > 0)
        log_info("%s: %s: a turn took %.3g s, %.0f reads and %.0f writes; %.1f us a read", title,
                 side->name, side_spread(side, "seconds").median, reads,
                 side_spread(side, "remote_writes").median,
                 side_spread(side, "us_per_read").median);
}

void rigs_compare(const char *title, const struct rig_plan *plans, struct side *sides, size_t count,
                  uint64_t rounds)
{
    struct rig *rigs = must_allocate(count, sizeof(*rigs));
    uint64_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        bytes = plans[i].fresh ? max_u64(bytes, rig_plan_bytes(&plans[i]))
                               : bytes + rig_plan_bytes(&plans[i]);
    require_memory(bytes);
    for (size_t i = 0; i < count; i++) {
        rigs[i].plan = &plans[i];
        sides[i] = (struct side){.name = plans[i].name, .measure = take_turn, .context = &rigs[i]};
        if (!plans[i].fresh) {
            log_info("%s: filling, %s", title, plans[i].name);
            start(&rigs[i]);
        }
    }
    /* Steady turns are too short and too many to announce. */
    rounds_run(plans[0].turn == TURN_STEADY ? NULL : title, sides, count, rounds);
    for (size_t i = 0; i < count; i++) {
        log_summary(title, &sides[i]);
        if (!plans[i].fresh)
            stop(&rigs[i]);
    }
    free(rigs);
}
