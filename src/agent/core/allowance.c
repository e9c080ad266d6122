#include "agent/core/allowance.h"

#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/os/clock.h"
#include "base/clock.h"
#include "proto/channel.h"

#define MAX_STALL_NS SECONDS(2)

static struct {
    uint64_t pages, spare; /* the host's terms */
    uint64_t parked;
    uint64_t credit; /* earned by evicting while in debt, so that a deep cut stalls no fault */
    uint64_t stalled_since_ns;
    uint64_t borne_by_relatives, local_then;
} state;

uint64_t allowance_pages(void)
{
    return state.pages;
}

uint64_t allowance_spare(void)
{
    return state.spare;
}

/* Pages that have left since the kernel was asked took their part of it along. */
static uint64_t own_local_pages(void)
{
    uint64_t local = table_totals.pages[PAGE_LOCAL], borne = state.borne_by_relatives;
    return excess_u64(local,
                      borne && local < state.local_then ? borne * local / state.local_then : borne);
}

uint64_t allowance_resident(void)
{
    const uint64_t *pages = table_totals.pages;
    return own_local_pages() + pages[PAGE_STAGED] + pages[PAGE_LEAVING] + pages[PAGE_FETCHING] +
           state.parked;
}

uint64_t allowance_room(void)
{
    return excess_u64(allowance_pages(), allowance_resident());
}

uint64_t allowance_surplus(void)
{
    uint64_t allowed = allowance_pages() + state.spare;
    uint64_t reserve = reserve_pages(allowed);
    return excess_u64(allowance_resident() + reserve,
                      allowed + table_totals.pages[PAGE_LEAVING] + table_totals.pages[PAGE_STAGED]);
}

bool allowance_could_hold(uint64_t pages)
{
    return pages <= allowance_pages() + state.spare;
}

bool allowance_says_wait(void)
{
    if (allowance_room() > 0 || state.credit > 0) {
        state.stalled_since_ns = 0;
        return false;
    }
    if (!state.stalled_since_ns)
        state.stalled_since_ns = clock_now();
    return clock_now() - state.stalled_since_ns < MAX_STALL_NS;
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

void allowance_start(bool after_fork)
{
    state.credit = state.stalled_since_ns = 0;
    /* Most children exec at once. Until then their pages are the parent's, and already counted. */
    allowance_set_borne_by_relatives(after_fork ? table_totals.pages[PAGE_LOCAL] : 0);
}

void allowance_set_borne_by_relatives(uint64_t pages)
{
    state.borne_by_relatives = pages;
    state.local_then = table_totals.pages[PAGE_LOCAL];
}

void allowance_set_terms(uint64_t pages, uint64_t spare)
{
    state.pages = pages;
    state.spare = spare;
}

void allowance_set_parked(uint64_t pages)
{
    state.parked = pages;
}

bool allowance_is_exhausted(void)
{
    return state.stalled_since_ns != 0;
}
