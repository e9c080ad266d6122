#include "host/upkeep.h"

#include "base/clock.h"
#include "base/closer.h"
#include "host/checkup.h"
#include "host/frames.h"
#include "host/holds.h"

#define TICK_NS MILLISECONDS(500)

static void on_tick(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, upkeep.tick);
    uint64_t now = now_ns();
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        checkup_count_stall(guest, now);
        checkup_verify_memory(guest, now);
    }
    rescue_if_deleted(host, false);
    rescue_prepare(host);
    state_maintain(&host->state);
    if (host->upkeep.keeps_copies && !vault_has_plenty(host->vault))
        host->upkeep.keeps_copies = frames_drop_copies(host);
    loop_start_timer(host->loop, timer, TICK_NS);
}

static void on_slice(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, upkeep.slice);
    if (holds_continue(host))
        upkeep_continue_soon(host);
}

void upkeep_start(struct host *host)
{
    closer_start();
    host->upkeep =
        (struct upkeep){.tick.expired = on_tick, .slice.expired = on_slice, .keeps_copies = true};
    loop_start_timer(host->loop, &host->upkeep.tick, TICK_NS);
    pagers_start(host);
}

void upkeep_continue_soon(struct host *host)
{
    if (!host->upkeep.slice.active)
        loop_start_timer(host->loop, &host->upkeep.slice, 0);
}

void upkeep_finish(struct host *host)
{
    pagers_stop(host);
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        guest->is_collecting = false; /* that is left to the next host */
    rescue_if_deleted(host, false);
    while (holds_continue(host)) {
    }
    loop_stop_timer(host->loop, &host->upkeep.tick);
    loop_stop_timer(host->loop, &host->upkeep.slice);
}
