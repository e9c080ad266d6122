#include "host/sizing.h"

#include <time.h>

#include "base/clock.h"
#include "host/guest.h"
#include "host/tally.h"
#include "proto/annex.h"

#define STUCK_AFTER_NS MILLISECONDS(200)
#define OFFER_LAPSES_NS MILLISECONDS(100)
#define REFAULTING_NS SECONDS(1)

/* Of all its threads but the scanner, or 0 if the process is out of our sight. */
static uint64_t cpu_ns_of(const struct guest *guest)
{
    clockid_t clock;
    struct timespec used;
    if (guest->header->pid <= 0 || clock_getcpuclockid((pid_t)guest->header->pid, &clock) != 0 ||
        clock_gettime(clock, &used) != 0)
        return 0;
    return excess_u64(SECONDS(used.tv_sec) + (uint64_t)used.tv_nsec,
                      guest_stat(guest, STAT_SCAN_CPU_NS));
}

void sizing_history(const struct guest *guest, struct refault_history *history)
{
    *history = (struct refault_history){0};
    if (!guest->channel)
        return;
    const struct stats *stats = &guest->channel->stats;
    history->evictions = stat_get(&stats->distance_evictions);
    for (size_t i = 0; i < DISTANCE_BUCKETS; i++)
        history->counts[i] = stat_get(&stats->distance_counts[i]);
}

/* Private pages and frames go in proportion. */
static void offer(struct guest *guest, uint64_t pages, uint64_t now)
{
    struct guest_sizing *sizing = &guest->sizing;
    uint64_t shared = tally_shared_pages(guest);
    sizing->frames_offered = pages * shared / max_u64(shared + guest_local_pages(guest), 1);
    sizing->evictions_seen = guest_stat(guest, STAT_EVICTIONS);
    sizing->evictions_wanted = sizing->evictions_seen + pages - sizing->frames_offered;
    sizing->evicted_ns = now;
}

static void study_period(struct guest *guest, const struct sizing_counts *before)
{
    struct guest_sizing *sizing = &guest->sizing;
    const struct sizing_counts *now = &sizing->studied;
    struct slowdown_sample sample = {
        .elapsed_ns = now->taken_ns - before->taken_ns,
        .cpu_ns = excess_u64(now->cpu_ns, before->cpu_ns),
        .stall_ns = excess_u64(now->stall_ns, before->stall_ns),
        .faults = excess_u64(now->faults, before->faults),
        .refaults = excess_u64(now->refaults, before->refaults),
        .local = guest_local_pages(guest) + tally_shared_pages(guest),
    };
    double limit = sizing->is_coming_home ? 0 : (double)limits_slowdown(guest) / SLOWDOWN_WHOLE;
    offer(guest, slowdown_step(&sizing->slowdown, &sample, limit), now->taken_ns);

    struct refault_history history;
    sizing_history(guest, &history);
    uint64_t held = held_pages(guest->header->allowance, guest_local_pages(guest));
    habits_learn(&sizing->habits,
                 &(struct habits_sample){now->taken_ns, sample.refaults, held + sizing->shared_part,
                                         sizing->charged_remote, &history});
}

void sizing_study(struct guest *guest, uint64_t now)
{
    struct sizing_counts before = guest->sizing.studied;
    if (!guest->socket.active)
        return;
    guest->sizing.studied = (struct sizing_counts){
        now, cpu_ns_of(guest), guest_stat(guest, STAT_STALL_NS), guest_stat(guest, STAT_FAULTS),
        guest_stat(guest, STAT_REMOTE_READS)};
    if (before.taken_ns && now > before.taken_ns)
        study_period(guest, &before);
}

/* In slices that leave it room for faults meanwhile. */
static uint64_t next_slice(struct guest *guest, uint64_t now)
{
    struct guest_sizing *sizing = &guest->sizing;
    uint64_t evictions = guest_stat(guest, STAT_EVICTIONS);
    if (evictions != sizing->evictions_seen)
        sizing->evicted_ns = now;
    sizing->evictions_seen = evictions;
    if (now - sizing->evicted_ns > OFFER_LAPSES_NS || !guest->socket.active)
        sizing->evictions_wanted = 0;
    uint64_t left = excess_u64(sizing->evictions_wanted, evictions);
    uint64_t slice = min_u64(left, reserve_pages(guest_local_pages(guest)) / 4 * 3);
    /* An agent waits until it has a whole request's worth to evict. */
    return left < REQUEST_PAGES / 2 ? 0 : max_u64(slice, REQUEST_PAGES + 1);
}

static void note_activity(struct guest *guest, struct need *need, uint64_t now)
{
    const struct guest_sizing *sizing = &guest->sizing;
    uint64_t faults = guest_stat(guest, STAT_FAULTS);
    bool out_of_room = guest->channel && guest->channel->out_of_room;
    need->active = need->reachable && (faults != guest->faults_seen || out_of_room);
    need->refaulting =
        need->reachable && (guest_stat(guest, STAT_REMOTE_READS) != sizing->studied.refaults ||
                            now - sizing->habits.refaulted_ns < REFAULTING_NS);
    if (need->resident <= need->allowance || need->resident < guest->resident_seen)
        guest->complied_ns = now;
    need->stuck = now - guest->complied_ns > STUCK_AFTER_NS;
    guest->resident_seen = need->resident;
    guest->faults_seen = faults;
}

struct need sizing_need(struct guest *guest, uint64_t now)
{
    struct guest_sizing *sizing = &guest->sizing;
    const struct ticket_terms *terms = &guest->header->terms;
    uint64_t victim_ns = guest->channel ? guest->channel->victim_ns : 0;
    struct need need = {
        .guest = guest,
        .run = limits_run(guest),
        .min = terms->min_bytes / PAGE_BYTES,
        .weight = limits_weight(guest),
        .max = terms->max_bytes ? terms->max_bytes / PAGE_BYTES : UINT64_MAX,
        .resident = guest_local_pages(guest),
        .shared = tally_shared_pages(guest),
        .shared_part = sizing->shared_part,
        .victim_age_ns = victim_ns ? excess_u64(now, victim_ns) : 0,
        .reachable = guest->socket.active,
        .reuses = sizing->habits.reuses,
        .had = habits_recent_peak(&sizing->habits),
        .lendable = sizing->habits.lendable,
        .pages_offered = next_slice(guest, now),
        .frames_offered = sizing->frames_offered,
        .allowance = guest->header->allowance,
    };
    note_activity(guest, &need, now);
    if (sizing->is_coming_home) {
        need.coming_home = true;
        need.run = guest->id;
        need.min = tally_private_room(guest) + need.shared;
        need.pages_offered = need.frames_offered = 0;
    }
    return need;
}
