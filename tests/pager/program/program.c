#include "program/program.h"

#include <stdio.h>
#include <unistd.h>

#include "agent/client/holds.h"
#include "agent/core/table.h"
#include "agent/os/mappings.h"
#include "host/host.h"
#include "host/records.h"
#include "kernel/calls.h"
#include "kernel/space.h"
#include "program/changes.h"
#include "program/device.h"
#include "program/touch.h"
#include "program/watchdog.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"
#include "stand_ins/startup.h"

#define STEPS 1500
#define SMALL_ALLOWANCE 64
#define SETTLING_NS SECONDS(30)

static const struct range all = {PROGRAM_START, PROGRAM_END - PROGRAM_START};
static unsigned steps_left = STEPS, threads_left;

static void run_thread(void);

static void start_threads(void)
{
    static const char *const names[] = {"thread1", "thread2", "thread3", "thread4"};
    for (threads_left = 1; threads_left < scenario.threads; threads_left++)
        task_start(names[threads_left - 1], IN_GUEST, run_thread);
}

static void wipe_model_for_child(void)
{
    FOR_EACH_PAGE (at, all.start, range_end(all))
        if (model_at(at)->is_wiped_on_fork)
            model_discard((struct range){at, PAGE_BYTES});
}

/* Other threads go on reading and writing meanwhile. */
static void fork_once(void)
{
    if (!scenario.forks || !model_begin_change(all, BEING_LOOKED_AT))
        return;
    bool as_child = one_in(2);
    device_pause();
    watchdog_expect("a fork", 0);
    agent_fork(as_child);
    if (as_child) {
        wipe_model_for_child();
        start_threads();
    }
    watchdog_relax();
    device_resume();
    model_end_change(all);
}

/* Leaves fill up again, so that they can be huge pages. */
static void start_afresh(void)
{
    if (one_in(scenario.wants_huge_pages ? 1 : 4) &&
        map_range((struct range){PROGRAM_START, scenario.pages * PAGE_BYTES}))
        write_everything();
}

static void play_khugepaged(void)
{
    kernel_madvise(leaf_start(choose_address()), LEAF_BYTES, ADVICE_COLLAPSE);
}

static void hoard_for_a_while(void)
{
    mappings_hoard(roll(8));
    sleep_for(MILLISECONDS(roll(500)));
    mappings_stop_hoarding();
}

static void hoard_mappings(void)
{
    if (!scenario.hoards_mappings || mappings_hoarded())
        return;
    mappings_hoard(12);
    task_start("hoarder", ELSEWHERE, hoard_for_a_while);
}

static void think(void)
{
    if (one_in(scenario.rests_one_in))
        sleep_for(MILLISECONDS(roll(scenario.wants_huge_pages && one_in(8) ? 8000 : 1000)));
    lie_in_wait(MILLISECONDS(roll_size(1000)));
    if (scenario.makes_raw_calls && one_in(4)) /* only these can overtake the pager */
        (one_in(3) ? move_some : discard_some)();
}

static void take_step(void)
{
    static const struct {
        unsigned weight;
        void (*act)(void);
    } actions[] = {
        {40, read_one},       {40, write_one},        {24, read_in_strides}, {12, write_in_strides},
        {40, think},          {16, begin_transfer},   {10, discard_some},    {3, unmap_some},
        {4, map_some},        {5, move_some},         {1, grow_some},        {3, protect_some},
        {1, keep_some_local}, {1, wipe_some_on_fork}, {2, fork_once},        {4, hoard_mappings},
        {1, start_afresh},    {4, play_khugepaged},
    };
    unsigned total = 0;
    void (*act)(void) = NULL;
    for (size_t i = 0; i < COUNT_OF(actions); i++)
        if (roll(total += actions[i].weight) < actions[i].weight)
            act = actions[i].act;
    act();
}

static void await(bool (*is_reached)(void), const char *goal)
{
    for (uint64_t start_ns = time_now(); !is_reached(); sleep_for(MILLISECONDS(10)))
        require(time_now() - start_ns < SETTLING_NS, "it never comes about that %s", goal);
}

static bool hoarding_is_over(void)
{
    return !mappings_hoarded();
}

/* By the kernel's count. What a read-only mapping has cannot leave. */
static bool is_within_allowance(void)
{
    size_t staying = 0;
    FOR_EACH_PAGE (at, all.start, range_end(all))
        staying += model_at(at)->is_read_only && entry_at(at)->page;
    return count_private_pages() <= staying + 2 * SMALL_ALLOWANCE;
}

static bool is_home(void)
{
    return table_totals.pages[PAGE_REMOTE] + table_totals.pages[PAGE_FETCHING] == 0;
}

static bool has_no_holds(void)
{
    return holds_count() == 0 && host_count_holds() == 0;
}

static void reckon(void)
{
    device_pause();
    await(hoarding_is_over, "the mappings are given back");
    host_oblige(SMALL_ALLOWANCE, false);
    if (!scenario.makes_raw_calls && !scenario.wants_huge_pages) /* these may keep pages local */
        await(is_within_allowance, "the guest keeps to its allowance");
    if (one_in(2)) {
        host_oblige(all.bytes / PAGE_BYTES, true);
        await(is_home, "all pages have come home");
    }
    read_everything();
    require(unmap_range(all), "the program cannot unmap its memory");
    await(has_no_holds, "all holds are released");
    meet(RAN_TO_THE_END);
    fflush(stdout);
    _exit(0);
}

static void run_thread(void)
{
    while (steps_left > 0) {
        steps_left--;
        take_step();
    }
    if (--threads_left == 0)
        reckon();
}

void program_run(void)
{
    bool starts_late = one_in(4); /* and so adopts what is there */
    if (!starts_late)
        agent_start();
    map_range((struct range){PROGRAM_START, scenario.pages * PAGE_BYTES});
    write_everything();
    if (starts_late)
        agent_start();
    start_threads();
    run_thread();
}
