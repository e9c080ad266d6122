#include "host/balance.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "host/budget.h"
#include "host/connection.h"
#include "host/frames.h"
#include "host/paging.h"

#define SOON_NS MILLISECONDS(1)
#define BUSY_TICK_NS MILLISECONDS(10)
#define IDLE_TICK_NS MILLISECONDS(700)
#define STAY_BUSY_NS MILLISECONDS(300)
#define STUCK_AFTER_NS MILLISECONDS(200)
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

static struct claim claim_of(struct guest *guest, uint64_t now)
{
    const struct ticket_terms *terms = &guest->header->terms;
    uint64_t faults = guest_stat(guest, STAT_FAULTS);
    uint64_t victim_ns = guest->channel ? guest->channel->victim_ns : 0;
    struct claim claim = {
        .resident = guest_local_pages(guest),
        .min = terms->min_bytes / PAGE_BYTES,
        .max = terms->max_bytes ? terms->max_bytes / PAGE_BYTES : UINT64_MAX,
        .victim_age_ns = victim_ns ? excess_u64(now, victim_ns) : 0,
        .reachable = guest->socket.active,
        .allowance = guest->header->allowance,
    };
    bool out_of_room = guest->channel && guest->channel->out_of_room;
    claim.active = claim.reachable && (faults != guest->faults_seen || out_of_room);
    if (claim.resident <= claim.allowance || claim.resident < guest->resident_seen)
        guest->complied_ns = now;
    claim.stuck = now - guest->complied_ns > STUCK_AFTER_NS;
    guest->resident_seen = claim.resident;
    guest->faults_seen = faults;
    return claim;
}

static void apply(struct guest *guest, const struct claim *claim, uint32_t scan_ppm)
{
    if (!guest->socket.active)
        return;
    struct terms *terms = &guest->channel->terms;
    bool changed = terms->allowance != claim->allowance ||
                   (claim->spare < terms->spare && claim->spare < claim->allowance / 4);
    guest->header->allowance = claim->allowance;
    terms->allowance = claim->allowance;
    terms->spare = claim->spare;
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

void balance_now(struct host *host)
{
    uint64_t now = host->balance.planned_ns = now_ns();
    tend_guests(host, now);
    struct claim *claims = must_allocate(host->guest_count, sizeof(*claims));
    struct guest *guest;
    size_t count = 0, scanners = 0;
    host->balance.stuck_pages = 0;
    TAILQ_FOREACH (guest, &host->guests, link) {
        claims[count] = claim_of(guest, now);
        if (claims[count].stuck)
            host->balance.stuck_pages += claims[count].resident - claims[count].allowance;
        scanners += guest->group->sharing;
        if (claims[count++].active)
            host->balance.active_ns = now;
    }
    struct budget budget = {host->limit_pages, host->filled_frames, host->leaving_frames,
                            frames_victim_age(host, now), 0};
    budget_plan(&budget, claims, count);
    frames_evict(host, budget.frames_to_evict);
    uint32_t scan_ppm = (uint32_t)(host->options->scan_cpu_percent * 10000 / max_u64(scanners, 1));
    count = 0;
    TAILQ_FOREACH (guest, &host->guests, link)
        apply(guest, &claims[count++], scan_ppm);
    free(claims);
    warn_if_long_over(host, now);
    bool busy = now - host->balance.active_ns < STAY_BUSY_NS || budget.frames_to_evict > 0;
    schedule(host, busy ? BUSY_TICK_NS : IDLE_TICK_NS);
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

bool balance_take_frame(struct group *group, uint32_t number)
{
    (void)group, (void)number;
    return true;
}
