#include "host/host.h"

#include <string.h>

#include "host/answers.h"
#include "host/records.h"
#include "kernel/calls.h"
#include "kernel/space.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

#define LEAST_ALLOWANCE 32

bool host_has_rung;

static struct {
    struct channel *channel; /* NULL until the guest has joined */
    bool is_down, is_rung, is_obliging, is_forking;
    unsigned incarnation;
    uint64_t allowance, spare;
    bool come_home, keeps_copies;
    uint64_t due_ns[CHANNEL_REQUESTS]; /* 0: it has not been seen */
    uint64_t whim_ns;
} host;

static void publish_terms(void)
{
    if (!host.channel)
        return;
    struct terms *terms = &host.channel->terms;
    terms->allowance = host.allowance;
    terms->spare = host.spare;
    terms->keep_copies = host.keeps_copies;
    terms->scan_ppm = 500000;
    terms->features = scenario.is_old_host ? 0 : HOST_KEEPS_RECORDS | HOST_PUTS_OFF_READS;
    terms->come_home = host.come_home;
    host_has_rung = true;
}

static void choose_terms(void)
{
    bool is_generous = one_in(scenario.wants_huge_pages ? 2 : 4);
    host.allowance = is_generous ? 4 * scenario.pages : LEAST_ALLOWANCE + roll(scenario.pages);
    host.spare = one_in(4) ? roll_size(scenario.pages) : 0;
    host.keeps_copies = !one_in(5);
    host.come_home = !scenario.is_old_host && one_in(12);
    trace("allows %lu and %lu more, come_home %d", host.allowance, host.spare, host.come_home);
    publish_terms();
}

static void unbind(void *unused, uint32_t hold)
{
    (void)unused;
    host_bind(hold, 0);
}

static void collect_holds(void)
{
    dead_holds_collect(&host.channel->dead, KNOWN_HOLDS, false, unbind, NULL);
}

static void look_at_channel(void)
{
    collect_holds();
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++)
        if (!host.due_ns[i] && host.channel->requests[i].phase == PHASE_ASKED)
            host.due_ns[i] =
                time_now() + MICROSECONDS(roll_size(!host.is_obliging && one_in(8) ? 100000 : 200));
    if (host.spare > 0 &&
        host.channel->stats.values[STAT_LOCAL] / PAGE_BYTES > host.allowance / 2) {
        host.allowance += host.spare;
        host.spare = 0;
        publish_terms();
    }
}

static void restart(void)
{
    trace("goes down");
    meet(HOST_RESTARTED);
    host.channel = NULL;
    host.is_down = host_has_rung = true;
    host.incarnation++;
    sleep_for(MILLISECONDS(roll_size(1000)));
    host.is_down = false;
}

static bool may_restart(void)
{
    return scenario.restarts && !host.is_obliging;
}

static void serve(size_t index)
{
    static struct request copy;
    host.due_ns[index] = 0;
    require(channel_take_request(host.channel, index, &copy) == 1, "request %zu is malformed",
            index);
    host_perform(host.channel, index, &copy, host.is_obliging);
    if (may_restart() && one_in(200)) {
        restart();
        return;
    }
    trace("answers request %zu, verb %u, of %u: hold %u has record %u", index, copy.verb,
          copy.count, copy.items[0].hold, copy.items[0].record);
    memcpy(host.channel->requests[index].items, copy.items, copy.count * sizeof(copy.items[0]));
    channel_answer(host.channel, index);
    host_has_rung |= !host.channel->watching;
}

static void hint(void)
{
    struct hints *hints = &host.channel->hints;
    if (hints->written - hints->read == HINT_COUNT)
        return;
    hints->ring[hints->written % HINT_COUNT] =
        (struct hint){PROGRAM_START / PAGE_BYTES + roll(scenario.pages), roll_size(128)};
    hints->written++;
    host_has_rung = true;
}

static void act_on_a_whim(void)
{
    host.whim_ns = time_now() + MILLISECONDS(roll_size(400));
    host_disturb_records(host.channel, host.is_forking);
    if (scenario.shares && one_in(4))
        hint();
    if (one_in(6))
        choose_terms();
    if (may_restart() && one_in(100))
        restart();
}

static bool is_rung(const void *unused)
{
    (void)unused;
    return host.is_rung;
}

static void run(void)
{
    for (;;) {
        uint64_t next_ns = host.is_obliging ? NEVER : host.whim_ns;
        for (size_t i = 0; i < CHANNEL_REQUESTS; i++)
            next_ns = host.due_ns[i] ? min_u64(next_ns, host.due_ns[i]) : next_ns;
        bool was_rung = wait_until(is_rung, NULL, host.channel ? next_ns : NEVER);
        host.is_rung = false;
        if (host.channel && was_rung)
            look_at_channel();
        for (size_t i = 0; host.channel && i < CHANNEL_REQUESTS; i++)
            if (host.due_ns[i] && host.due_ns[i] <= time_now())
                serve(i);
        if (host.channel && !host.is_obliging && host.whim_ns <= time_now())
            act_on_a_whim();
    }
}

static void evict_frames_at_bad_moments(void)
{
    for (;;) {
        lie_in_wait(SECONDS(100));
        uintptr_t address = kernel_busiest_page();
        if (host.channel && !host.is_obliging && entry_at(address)->traits.maps_frames && one_in(2))
            host_evict_frame(host.channel, frame_at(address));
    }
}

void host_start(void)
{
    task_start("evictor", ELSEWHERE, evict_frames_at_bad_moments);
    choose_terms();
    task_start("host", ELSEWHERE, run);
}

void host_oblige(uint64_t allowance, bool come_home)
{
    trace("the host now obliges, and allows %lu, come_home %d", allowance, come_home);
    host.is_obliging = true;
    host.allowance = allowance;
    host.spare = 0;
    host.come_home = come_home;
    publish_terms();
}

bool host_is_up(void)
{
    return !host.is_down;
}

bool host_has_guest(void)
{
    return host.channel != NULL;
}

unsigned host_incarnation(void)
{
    return host.incarnation;
}

void host_take_guest(struct channel *channel)
{
    host.channel = channel;
    memset(host.due_ns, 0, sizeof(host.due_ns));
    publish_terms();
    host_ring();
}

void host_ring(void)
{
    host.is_rung = true;
}

void host_clone_guest(void)
{
    collect_holds();
    host_copy_holds();
    host.is_forking = true;
}

void host_end_fork(bool in_child)
{
    host.is_forking = false;
    if (!in_child)
        return;
    host.channel = NULL;
    host_switch_to_copy();
}
