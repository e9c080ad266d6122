#include "agent/core/allowance.h"

#include "agent/agent.h"
#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"
#include "agent/pager/evict.h"
#include "agent/pager/faults.h"
#include "base/clock.h"

#define MAX_STALL_NS SECONDS(2)

/* Most children exec at once. Until then their pages are the parent's, and already counted. */
#define FORK_GRACE_NS MILLISECONDS(40)

static struct {
    uint64_t credit; /* earned by evicting while in debt, so that a deep cut stalls no fault */
    uint64_t stalled_since_ns;
    uint64_t asked_for;
    uint64_t inherited;
    uint64_t grace_ends_ns;
} state;

uint64_t allowance_pages(void)
{
    return stat_get(&agent.channel->terms.allowance);
}

static uint64_t spare_pages(void)
{
    return stat_get(&agent.channel->terms.spare);
}

uint64_t allowance_resident(void)
{
    uint64_t pages = table_totals.pages[PAGE_LOCAL] + table_totals.pages[PAGE_LEAVING] +
                     table_totals.pages[PAGE_FETCHING] + parking_span();
    return agent.now_ns < state.grace_ends_ns ? excess_u64(pages, state.inherited) : pages;
}

uint64_t allowance_room(void)
{
    return excess_u64(allowance_pages(), allowance_resident());
}

uint64_t allowance_surplus(void)
{
    uint64_t allowed = allowance_pages() + spare_pages();
    uint64_t reserve = reserve_pages(allowed);
    return excess_u64(allowance_resident() + reserve, allowed + table_totals.pages[PAGE_LEAVING]);
}

bool allowance_could_hold(uint64_t pages)
{
    return pages <= allowance_pages() + spare_pages();
}

bool allowance_says_wait(void)
{
    if (allowance_room() > 0 || state.credit > 0) {
        state.stalled_since_ns = 0;
        return false;
    }
    if (!state.stalled_since_ns)
        state.stalled_since_ns = agent.now_ns;
    return link_is_up() && !agent.holding_still && !evict_is_stuck() &&
           agent.now_ns - state.stalled_since_ns < MAX_STALL_NS;
}

void allowance_spend(uint64_t pages)
{
    state.credit = excess_u64(state.credit, pages);
}

void allowance_note_departures(uint64_t pages)
{
    state.credit = allowance_room() > 0 ? 0 : min_u64(REQUEST_PAGES, state.credit + pages / 4);
    if (pages > 0)
        state.stalled_since_ns = 0;
}

static void publish_pages(enum statistic which, uint64_t pages)
{
    stat_set(&agent.channel->stats.values[which], pages * PAGE_BYTES);
}

void allowance_publish(void)
{
    const uint64_t *pages = table_totals.pages;
    uint64_t touched = -pages[PAGE_UNTOUCHED]; /* it counts down from nothing */
    publish_pages(STAT_MANAGED, max_u64(touched, regions_bytes() / PAGE_BYTES));
    publish_pages(STAT_LOCAL, allowance_resident());
    publish_pages(STAT_SHARED, pages[PAGE_SHARED]);
    publish_pages(STAT_REMOTE, pages[PAGE_REMOTE]);
    publish_pages(STAT_ZERO_SAVED, pages[PAGE_DROPPED]);
    publish_pages(STAT_UNSHARED, table_totals.unshared);
    stat_set(&agent.channel->stats.values[STAT_TABLES],
             table_totals.bytes + holds_table_bytes() + parking_table_bytes());

    atomic_store_explicit(&agent.channel->out_of_room,
                          state.stalled_since_ns && faults_are_waiting(), memory_order_relaxed);

    uint64_t allowed = allowance_pages();
    /* Once when room runs low, and once more when it has run out. */
    uint64_t need = allowed + (allowance_room() == 0);
    if (allowance_room() > allowed / 4) {
        state.asked_for = 0;
    } else if (state.asked_for != need && spare_pages() > 0) {
        state.asked_for = need;
        link_ring();
    }
}

void allowance_start(bool after_fork)
{
    state = (typeof(state)){0};
    if (after_fork) {
        state.inherited = allowance_resident();
        state.grace_ends_ns = agent.now_ns + FORK_GRACE_NS;
    }
}
