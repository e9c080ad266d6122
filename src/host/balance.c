#include "host/balance.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "host/connection.h"
#include "host/export.h"
#include "host/frames.h"
#include "host/home.h"
#include "host/paging.h"
#include "host/savings.h"
#include "host/tally.h"

#define SOON_NS MILLISECONDS(1)
#define BUSY_TICK_NS MILLISECONDS(10)
#define IDLE_TICK_NS MILLISECONDS(700)
#define STAY_BUSY_NS MILLISECONDS(300)
#define OFFER_TICK_NS MILLISECONDS(3)
#define STUDY_NS MILLISECONDS(500)
#define FRAMES_REFUSED_NS MILLISECONDS(100)
#define MAX_FILL_WAIT_NS SECONDS(1)
#define WARN_AFTER_NS SECONDS(5)

static void schedule(struct host *host, uint64_t delay_ns)
{
    struct timer *timer = &host->balance.timer;
    if (!timer->active || timer->due_ns > now_ns() + delay_ns)
        loop_start_timer(host->loop, timer, delay_ns);
}

void balance_soon(struct host *host)
{
    schedule(host, excess_u64(host->balance.planned_ns + SOON_NS, now_ns()));
}

void balance_after_ring(struct guest *guest)
{
    bool could_grow = guest->channel->terms.spare > 0 &&
                      guest_local_pages(guest) >= guest->header->allowance / 4 * 3;
    if (could_grow || !guest->socket.active)
        schedule(guest->host, 0);
    else
        schedule(guest->host, BUSY_TICK_NS);
}

uint64_t balance_local_pages(struct host *host)
{
    uint64_t pages = host->filled_frames;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        pages += guest_local_pages(guest);
    host->balance.peak_pages = max_u64(host->balance.peak_pages, pages);
    return pages;
}

static bool is_over_budget(struct host *host, uint64_t now)
{
    bool over = balance_local_pages(host) > host->limit_pages + host->limit_pages / 64;
    if (!over || !host->balance.over_since_ns)
        host->balance.over_since_ns = over ? now : 0;
    return over;
}

bool balance_has_room_for_frames(struct host *host)
{
    uint64_t now = now_ns();
    if (!is_over_budget(host, now) || now - host->balance.over_since_ns > MAX_FILL_WAIT_NS)
        return true;
    /* Waiting will not free what a guest cannot give up. */
    if (balance_local_pages(host) <= host->limit_pages + host->balance.stuck_pages)
        return true;
    balance_soon(host);
    return false;
}

void balance_sweep(struct host *host)
{
    for (struct guest *next, *guest = TAILQ_FIRST(&host->guests); guest; guest = next) {
        next = TAILQ_NEXT(guest, link);
        if (!guest_is_alive(guest))
            guest_remove(guest);
    }
}

static void tend_guests(struct host *host, uint64_t now)
{
    bool is_time = now - host->balance.swept_ns >= IDLE_TICK_NS;
    for (struct guest *next, *guest = TAILQ_FIRST(&host->guests); guest; guest = next) {
        next = TAILQ_NEXT(guest, link);
        if (!guest->socket.active && !guest_is_alive(guest)) {
            guest_remove(guest);
        } else if (!guest->socket.active && now - guest->disconnected_ns < SECONDS(2)) {
            host->balance.active_ns = now;
        } else if (is_time) {
            guest_collect(guest, false);
            connection_withdraw_dead_arenas(guest);
        }
    }
    if (is_time)
        host->balance.swept_ns = now;
}

static void apply(const struct need *need, uint32_t scan_ppm)
{
    struct guest *guest = need->guest;
    if (!guest->socket.active)
        return;
    struct terms *terms = &guest->channel->terms;
    bool changed = terms->allowance != need->allowance || terms->come_home != need->coming_home ||
                   (need->spare < terms->spare && need->spare < need->allowance / 4);
    guest->header->allowance = need->allowance;
    terms->allowance = need->allowance;
    terms->spare = need->spare;
    terms->come_home = need->coming_home;
    terms->keep_copies = vault_has_plenty(guest->host->vault);
    terms->scan_ppm = scan_ppm;
    if (changed)
        connection_ring(guest);
    paging_resume_all(guest);
}

static void warn_if_long_over(struct host *host, uint64_t now)
{
    if (is_over_budget(host, now) && now - host->balance.over_since_ns > WARN_AFTER_NS &&
        log_is_due(&host->balance.warned_ns))
        log_warning(
            "%s over budget: the blades are full, or guests are stopped or have locked, "
            "pinned or read-only pages",
            format_size(excess_u64(balance_local_pages(host), host->limit_pages) * PAGE_BYTES)
                .text);
}

static void study_guests(struct host *host, uint64_t now)
{
    bool is_time = now - host->balance.studied_ns >= STUDY_NS;
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        savings_note_holds(guest);
        if (is_time || !guest->sizing.studied.taken_ns)
            sizing_study(guest, now);
    }
    if (is_time)
        host->balance.studied_ns = now;
}

static int compare_runs(const void *left, const void *right)
{
    const struct need *a = left, *b = right;
    if (a->run != b->run)
        return a->run < b->run ? -1 : 1;
    return (int)((struct guest *)a->guest)->serial - (int)((struct guest *)b->guest)->serial;
}

/* An export has no local memory, and can spare any frame. */
static size_t gather_needs(struct host *host, struct need *needs, uint64_t now)
{
    size_t count = 0;
    struct guest *guest;
    host->balance.stuck_pages = 0;
    TAILQ_FOREACH (guest, &host->guests, link) {
        guest->sizing.frames_to_spare = UINT64_MAX;
        if (guest_is_export(guest))
            continue;
        struct need *need = &needs[count++];
        *need = sizing_need(guest, now);
        host->balance.stuck_pages += need->stuck ? need->resident - need->allowance : 0;
        if (need->active || (need->coming_home && guest->sizing.charged_remote > 0))
            host->balance.active_ns = now;
    }
    qsort(needs, count, sizeof(*needs), compare_runs);
    return count;
}

bool balance_take_frame(struct group *group, uint32_t number)
{
    const struct sharer *entries = group->reverse_map.entries;
    uint32_t first = group->notes[number].sharers;
    bool is_mapped = group->records[number].is_frame;
    for (uint32_t entry = first; entry; entry = entries[entry].next) {
        const struct guest_sizing *sizing = &((struct guest *)entries[entry].guest)->sizing;
        if (sizing->is_coming_home || (is_mapped && sizing->frames_to_spare == 0)) {
            group->host->balance.frame_was_refused = true;
            return false;
        }
    }
    for (uint32_t entry = first; is_mapped && entry; entry = entries[entry].next) {
        struct guest_sizing *sizing = &((struct guest *)entries[entry].guest)->sizing;
        sizing->frames_to_spare = excess_u64(sizing->frames_to_spare, 1);
        sizing->frames_offered = excess_u64(sizing->frames_offered, 1);
        sizing->habits.lendable = excess_u64(sizing->habits.lendable, 1);
    }
    return true;
}

static void evict_frames(struct host *host, const struct budget *budget, uint64_t now)
{
    uint64_t before = host->filled_frames - host->leaving_frames;
    host->balance.frame_was_refused = false;
    frames_evict(host, budget->frames_to_evict);
    if (!host->balance.frame_was_refused || host->filled_frames - host->leaving_frames != before)
        return;
    host->balance.frames_refused_until_ns[budget->frames_cut] =
        now + (budget->frames_cut == CUT_OFFERED ? STUDY_NS : FRAMES_REFUSED_NS);
}

static struct budget budget_of(struct host *host, uint64_t now)
{
    struct budget budget = {
        .limit = host->limit_pages,
        .frames = host->filled_frames,
        .frames_leaving = host->leaving_frames,
        .frame_age_ns = frames_victim_age(host, now),
    };
    for (enum cut cut = 0; cut < CUT_COUNT; cut++)
        budget.frames_refused[cut] = now < host->balance.frames_refused_until_ns[cut];
    return budget;
}

/* Returns how soon the next plan is needed. */
static uint64_t carry_out(struct host *host, const struct budget *budget, const struct need *needs,
                          size_t count, uint64_t now)
{
    size_t scanners = 0;
    bool has_offers = false;
    for (size_t i = 0; i < count; i++) {
        struct guest *guest = needs[i].guest;
        guest->sizing.frames_to_spare = needs[i].frames_to_spare;
        guest->sizing.habits.lendable = needs[i].lendable;
        scanners += guest->group->sharing;
        /* An offer that would go below the guest's floor has not lowered its ceiling. */
        has_offers |= needs[i].pages_offered > 0 &&
                      needs[i].max < needs[i].resident + reserve_pages(needs[i].max);
    }
    evict_frames(host, budget, now);
    uint32_t scan_ppm = (uint32_t)(host->options->scan_cpu_percent * 10000 / max_u64(scanners, 1));
    for (size_t i = 0; i < count; i++)
        apply(&needs[i], scan_ppm);
    if (has_offers)
        return OFFER_TICK_NS;
    if (now - host->balance.active_ns < STAY_BUSY_NS || budget->frames_to_evict > 0)
        return BUSY_TICK_NS;
    return count > 0 ? host->balance.studied_ns + STUDY_NS - now : IDLE_TICK_NS;
}

void balance_now(struct host *host)
{
    uint64_t now = host->balance.planned_ns = now_ns();
    tend_guests(host, now);
    tally_guests(host);
    pressure_update(host, now, false);
    home_review(host);
    study_guests(host, now);
    struct need *needs = must_allocate(host->guest_count, sizeof(*needs));
    size_t count = gather_needs(host, needs, now);
    pressure_cap(host, needs, count);
    struct budget budget = budget_of(host, now);
    budget_plan(&budget, needs, count);
    uint64_t delay_ns = carry_out(host, &budget, needs, count, now);
    free(needs);
    warn_if_long_over(host, now);
    schedule(host, min_u64(delay_ns, excess_u64(host->pressure.due_ns, now)));
}

static void on_tick(struct timer *timer)
{
    balance_now(CONTAINER_OF(timer, struct host, balance.timer));
}

void balance_start(struct host *host)
{
    host->balance.timer.expired = on_tick;
    balance_now(host);
}
