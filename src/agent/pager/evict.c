#include "agent/pager/evict.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/parking.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/core/victims.h"
#include "agent/memory/clean.h"
#include "agent/memory/inherited.h"
#include "agent/memory/place.h"
#include "agent/memory/readdress.h"
#include "agent/memory/staging.h"
#include "agent/os/clock.h"
#include "agent/pager/history.h"
#include "base/clock.h"

#define REST_NS MILLISECONDS(200)
#define SLICE_PAGES ((size_t)32)
#define USUAL_BATCH_PAGES 128 /* the proof costs as much for one page as for these */
#define LARGEST_BATCH_PAGES (STORE_REQUESTS * REQUEST_PAGES)

static struct {
    enum {
        IDLE,
        TAKING,
        PROVING,
        JUDGING,
        SENDING
    } step;
    size_t size, wanted;
    size_t next; /* a slot of staging */
    uint64_t resting_until_ns;
    bool has_evicted; /* in this batch */
    unsigned vain_batches;
    bool refused; /* the last answer: probe gently */
} state;

void evict_start(void)
{
    state.step = IDLE;
}

static bool may_evict(void)
{
    return link_is_up() && !staging_is_paused() && !link_channel()->terms.come_home;
}

static size_t smallest_batch(void)
{
    return min_u64(REQUEST_PAGES, allowance_pages() / 16 + 1);
}

bool evict_has_work(void)
{
    return state.step != IDLE || allowance_surplus() >= smallest_batch();
}

bool evict_says_wait(void)
{
    bool is_stuck = state.refused || clock_now() < state.resting_until_ns;
    return allowance_says_wait() && may_evict() && !is_stuck;
}

static bool rest(void)
{
    state.resting_until_ns = clock_now() + REST_NS;
    return true;
}

static bool begin(size_t wanted)
{
    if (!staging_is_possible())
        return rest();
    victims_begin_batch();
    state.size = state.wanted = wanted;
    state.has_evicted = false;
    state.step = TAKING;
    return true;
}

static bool take_slice(void)
{
    uintptr_t victims[SLICE_PAGES];
    size_t wanted = min_u64(SLICE_PAGES, state.wanted);
    uint64_t start_ns = now_ns();
    size_t count = victims_pick(link_policy(), victims, wanted);
    count_stat(STAT_VICTIM_SELECTION_NS, now_ns() - start_ns);
    staging_take(FOR_EVICTION, victims, count);
    state.wanted -= count;
    if (state.wanted == 0 || victims_have_run_out() ||
        staging_length(FOR_EVICTION) == STAGING_PAGES)
        state.step = PROVING;
    return true;
}

static bool prove(void)
{
    if (!staging_prove(FOR_EVICTION))
        return false;
    state.step = JUDGING;
    state.next = 0;
    return true;
}

void evict_drop_zeros(uintptr_t address)
{
    struct page *page = table_find(address);
    staging_readdress(page, 0);
    page_release_hold(page);
    /* Without us, a page that was only read would have cost nothing either. */
    table_change(address, page->was_only_read ? ON_DISCARD : ON_FOUND_ZERO);
}

static bool judge_slice(void)
{
    struct unmapped_page pages[READING_PAGES];
    size_t count = 0, zeros = 0, length = staging_length(FOR_EVICTION);
    for (; state.next < length && count < READING_PAGES; state.next++) {
        struct unmapped_page staged = staging_at(FOR_EVICTION, state.next);
        if (!staged.address)
            continue;
        state.has_evicted = true;
        if (page_is_zero(staged.bytes)) {
            evict_drop_zeros(staged.address);
            zeros++;
        } else {
            pages[count++] = staged;
        }
    }
    clean_judge(pages, count);
    allowance_note_departures(zeros);
    if (state.next >= length) {
        state.step = SENDING;
        state.next = 0;
    }
    return true;
}

static uint32_t flags_of_request_for(uintptr_t address)
{
    if (regions_at(address).flags & REGION_PRIVATE)
        return ITEM_PRIVATE;
    return inherited_pages_are_likely() ? ITEM_INHERITED : 0;
}

/* False if the page needs a request of another kind. */
static bool carry(struct client_request *request, struct unmapped_page unmapped)
{
    const struct page *page = table_find(unmapped.address);
    uint32_t flags = flags_of_request_for(unmapped.address);
    if (request->count > 0 &&
        flags != (request_in_channel(request)->items[0].flags & ~(uint32_t)ITEM_UNCHANGED))
        return false;
    if (page->is_clean && page->hold && host_has_feature(HOST_KEEPS_RECORDS))
        flags |= ITEM_UNCHANGED;
    page_readdress(page, unmapped.address, 0);
    request_carry(request, unmapped.address, unmapped.bytes, flags);
    return true;
}

static struct unmapped_page staged_at(size_t slot)
{
    return staging_at(FOR_EVICTION, slot);
}

/* Sends one request of the pages from `*next` on, and moves past them. False if none is free. */
static bool send_some(struct unmapped_page (*page_at)(size_t), size_t *next, size_t end)
{
    struct client_request *request = request_prepare(VERB_STORE);
    if (!request)
        return false;
    for (; *next < end && request->count < REQUEST_PAGES; (*next)++)
        if (page_at(*next).address && !carry(request, page_at(*next)))
            break;
    if (request->count > 0)
        request_send(request);
    return true;
}

static void park_staged(void)
{
    for (; state.next < staging_length(FOR_EVICTION); state.next++) {
        struct unmapped_page staged = staged_at(state.next);
        if (!staged.address)
            continue;
        staging_readdress(table_find(staged.address), 0);
        parking_add(staged.address, staged.bytes);
    }
}

static bool uses_ring(void)
{
    return link_policy() == POLICY_CLOCK && parking_is_possible();
}

static void end_batch(void)
{
    staging_empty(FOR_EVICTION);
    state.step = IDLE;
}

static bool send_slice(void)
{
    size_t length = staging_length(FOR_EVICTION);
    if (uses_ring())
        park_staged();
    if (state.next < length)
        return send_some(staged_at, &state.next, length);
    end_batch();
    state.vain_batches = state.has_evicted ? 0 : state.vain_batches + 1;
    /* Locked pages are never picked. Pinned and held ones are, until the hand has passed them. */
    uint64_t patience = victims_have_run_out() ? 0 : table_totals.pages[PAGE_LOCAL] / state.size;
    if (state.vain_batches > patience) {
        state.vain_batches = 0;
        rest();
    }
    return true;
}

static bool send_oldest_parked(void)
{
    size_t sent = 0;
    if (!send_some(parking_at, &sent, min_u64(smallest_batch(), parking_span())))
        return false;
    parking_drop_oldest(sent);
    return true;
}

static bool begin_if_needed(void)
{
    uint64_t surplus = allowance_surplus();
    state.refused &= surplus > 0;
    if (surplus < smallest_batch() || (state.refused && requests_are_storing()))
        return false;
    size_t wanted = max_u64(surplus, min_u64(USUAL_BATCH_PAGES, allowance_pages() / 64));
    wanted = state.refused ? smallest_batch() : min_u64(wanted, LARGEST_BATCH_PAGES);
    if (!uses_ring() && parking_span() == 0)
        return begin(wanted);
    /* The ring grows first. Without room, or with nothing more to park, its oldest pages go. */
    bool was_filled = state.wanted == 0;
    size_t vacancies = uses_ring() ? parking_vacancies() : 0;
    if (parking_span() == 0 ||
        (vacancies >= smallest_batch() && was_filled && allowance_room() > 0))
        return begin(min_u64(vacancies, USUAL_BATCH_PAGES));
    state.wanted = 0;
    return send_oldest_parked();
}

uint64_t evict_step(void)
{
    static bool (*const steps[])(void) = {[IDLE] = begin_if_needed,
                                          [TAKING] = take_slice,
                                          [PROVING] = prove,
                                          [JUDGING] = judge_slice,
                                          [SENDING] = send_slice};
    if (!may_evict()) {
        end_batch();
        return UINT64_MAX;
    }
    if (state.step == IDLE && clock_now() < state.resting_until_ns)
        return state.resting_until_ns;
    return steps[state.step]() ? 0 : UINT64_MAX;
}

bool evict_finish(struct client_request *request)
{
    const struct request_item *answers = request_in_channel(request)->items;
    uint64_t stored = 0, written = 0, refused = 0;
    for (uint32_t i = 0; i < request->count; i++) {
        uintptr_t address = request->items[i].address;
        refused += answers[i].record == 0;
        if (!address || answers[i].record == 0)
            continue;
        struct page *page = table_change(address, ON_STORED);
        request_hand_over(request, i, page);
        history_note_eviction(page);
        stored++;
        written += !(answers[i].flags & ITEM_UNCHANGED);
    }
    count_stat(STAT_REMOTE_WRITES, written);
    allowance_note_departures(stored);
    state.refused = refused > 0;
    if (refused)
        rest();
    return place_leaving_pages(request);
}
