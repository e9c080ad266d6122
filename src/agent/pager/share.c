#include "agent/pager/share.h"

#include <string.h>

#include "agent/agent.h"
#include "agent/client/holds.h"
#include "agent/core/allowance.h"
#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/splice.h"
#include "agent/memory/staging.h"
#include "agent/pager/frames.h"
#include "agent/pager/scan.h"

/* Fewer than this are not worth a huge page's speed. */
#define PAGES_WORTH_A_SPLIT (LEAF_PAGES / 8)

static bool may_create[LEAF_PAGES];

static bool prepare_leaf(uintptr_t address, size_t gain)
{
    if (gain == 0 || table_leaf(address)->pinned_huge)
        return false;
    return !staging_may_be_huge(address) ||
           (gain >= PAGES_WORTH_A_SPLIT && staging_split_huge(address));
}

static void drop_if_zero(void *context, uintptr_t address, const void *bytes)
{
    struct flight *flight = context;
    if (page_is_zero(bytes)) {
        struct page *page = table_change(address, ON_FOUND_ZERO);
        page_release_hold(page);
        page->wary = 1;
        return;
    }
    uint32_t index = flight_board(flight, address, table_change(address, ON_DEPARTURE));
    memcpy(flight->data + index * PAGE_BYTES, bytes, PAGE_BYTES);
}

void share_drop_zeros(const uintptr_t *addresses, size_t count)
{
    if (count == 0 || !prepare_leaf(addresses[0], count))
        return;
    /* It is never sent: it only holds pages that were written since the scan. */
    struct flight *flight = flight_prepare(VERB_SHARE);
    staging_take(addresses, count, drop_if_zero, flight);
    while (!flight_return_all(flight))
        events_settle();
}

void share_offer(uintptr_t base, const uint64_t *hashes)
{
    if (agent.saw_raw_calls)
        return;
    struct flight *flight = flight_prepare(VERB_OFFER);
    struct offer *offer = (struct offer *)flight->data;
    offer->first_page = base / PAGE_BYTES;
    memcpy(offer->hashes, hashes, sizeof(offer->hashes));
    flight_send(flight);
}

static void carry(void *context, uintptr_t address, const void *bytes)
{
    struct flight *flight = context;
    if (page_is_zero(bytes)) {
        page_release_hold(table_change(address, ON_FOUND_ZERO));
        return;
    }
    flight_carry(flight, address, bytes, hold_create());
    flight_request(flight)->items[flight->count - 1].flags = may_create[leaf_index(address)];
}

/* The addresses lie in one leaf. */
static void send_for_sharing(const uintptr_t *addresses, size_t count)
{
    if (count == 0 || agent.holding_still || agent.saw_raw_calls ||
        !prepare_leaf(addresses[0], count))
        return;
    struct flight *flight = flight_prepare(VERB_SHARE);
    staging_take(addresses, count, carry, flight);
    if (flight->count > 0)
        flight_send(flight);
}

static bool is_shareable(uintptr_t address)
{
    return page_is(table_find(address), PAGE_LOCAL) &&
           !(regions_at(address).flags & REGION_UNSHAREABLE);
}

/* How many pages from `first` on would map consecutive frames. */
static size_t offered_run(const struct offer *offer, size_t first)
{
    size_t end = first;
    for (; end < LEAF_PAGES && offer->answers[end] != 0; end++) {
        if (!is_shareable((offer->first_page + end) * PAGE_BYTES))
            break;
        if (end == first)
            continue;
        uint32_t before = offer->answers[end - 1];
        if (offer->answers[end] != (before == RECORD_TWIN ? RECORD_TWIN : before + 1) ||
            offer->hashes[end] == offer->hashes[end - 1])
            break;
    }
    return end - first;
}

static void act_on_offer(struct flight *flight)
{
    const struct offer *offer = (const struct offer *)flight->data;
    uintptr_t base = offer->first_page * PAGE_BYTES, addresses[LEAF_PAGES];
    size_t count = 0, left = 0, shortest = 0;
    for (size_t first = 0, run; first < LEAF_PAGES; first += max_u64(run, 1)) {
        run = offered_run(offer, first);
        if (run > 0 && !shortest)
            shortest = splice_shortest_run();
        left += run < shortest ? run : 0;
        for (size_t i = first; run >= shortest && i < first + run; i++) {
            may_create[i] = offer->answers[i] == RECORD_TWIN;
            addresses[count++] = base + i * PAGE_BYTES;
        }
    }
    struct leaf *leaf = table_leaf(base);
    if (leaf) {
        table_totals.unshared += left - leaf->unshared;
        leaf->unshared = (uint16_t)left;
    }
    flight_end(flight);
    send_for_sharing(addresses, count);
}

bool share_has_hint(void)
{
    return agent.channel->hints.read != agent.channel->hints.written;
}

bool share_follow_hint(void)
{
    struct hints *hints = &agent.channel->hints;
    uintptr_t addresses[LEAF_PAGES];
    size_t count = 0;
    if (!share_has_hint())
        return false;
    size_t shortest = splice_shortest_run();
    for (; share_has_hint(); hints->read++) {
        struct hint hint = hints->ring[hints->read % HINT_COUNT];
        uintptr_t start = hint.first_page * PAGE_BYTES;
        if (count > 0 &&
            (leaf_start(start) != leaf_start(addresses[0]) || start <= addresses[count - 1]))
            break;
        size_t pages = min_u64(hint.count, LEAF_PAGES - leaf_index(start));
        if (pages < shortest && table_leaf(start))
            scan_note_first_touch(start); /* a scan counts what has to be left */
        for (size_t i = 0; pages >= shortest && i < pages; i++) {
            uintptr_t address = start + i * PAGE_BYTES;
            may_create[leaf_index(address)] = false;
            if (is_shareable(address) && !table_find(address)->wary)
                addresses[count++] = address;
        }
    }
    send_for_sharing(addresses, count);
    return true;
}

static size_t answered_run(const struct flight *flight, uint32_t first)
{
    const struct request_item *items = &flight_request(flight)->items[first];
    const struct passenger *passengers = &flight->passengers[first];
    if (!passengers->address || !items->record)
        return 0;
    size_t run = 1;
    while (first + run < flight->count && items[run].record == items->record + run &&
           passengers[run].address == passengers->address + run * PAGE_BYTES)
        run++;
    return run;
}

static void map_answered_runs(struct flight *flight)
{
    for (uint32_t first = 0, run; first < flight->count; first += run ? run : 1) {
        run = (uint32_t)answered_run(flight, first);
        uintptr_t address = flight->passengers[first].address;
        if (run == 0)
            continue;
        if (run < splice_shortest_run() ||
            !splice_frames(address, run, flight_request(flight)->items[first].record)) {
            scan_note_return(address);
            continue;
        }
        for (uint32_t i = 0; i < run; i++)
            flight_hand_over(flight, first + i,
                             table_change(address + i * PAGE_BYTES, ON_FRAME_MAPPED));
        /* Now, since KVM reports a guest's read of a missing page as a write. */
        frames_map(address, run);
        allowance_note_departures(run);
    }
}

bool share_finish(struct flight *flight)
{
    if (flight->verb == VERB_OFFER) {
        act_on_offer(flight);
        return true;
    }
    map_answered_runs(flight);
    if (!flight_return_all(flight))
        return false;
    allowance_publish(); /* until the flight ends, the host deducts its pages itself */
    flight_end(flight);
    return true;
}
