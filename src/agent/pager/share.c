#include "agent/pager/share.h"

#include <string.h>

#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/core/regions.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/huge.h"
#include "agent/memory/map_count.h"
#include "agent/memory/place.h"
#include "agent/memory/splice.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/pager/evict.h"
#include "agent/pager/frames.h"
#include "agent/pager/levels.h"

/* Fewer than this are not worth a huge page's speed. */
#define PAGES_WORTH_A_SPLIT (LEAF_PAGES / 8)
#define TAKE_PAGES (LEAF_PAGES / 2) /* a whole leaf does not fit into staging */

static bool may_create[LEAF_PAGES];

static bool is_worth_taking(const uintptr_t *addresses, size_t count)
{
    return count > 0 && !table_leaf(addresses[0])->pinned_huge && !staging_is_paused() &&
           (!huge_is_possible(addresses[0]) || count >= PAGES_WORTH_A_SPLIT) &&
           staging_is_possible();
}

/* Drops the pages that are zeros. The others go into the request, or back if there is none. */
static void take_pages(const uintptr_t *addresses, size_t count, struct client_request *request)
{
    for (size_t first = 0; first < count; first += TAKE_PAGES) {
        staging_take(FOR_A_MOMENT, addresses + first, min_u64(TAKE_PAGES, count - first));
        staging_prove_now(FOR_A_MOMENT);
        for (size_t slot = 0; slot < staging_length(FOR_A_MOMENT); slot++) {
            struct unmapped_page staged = staging_at(FOR_A_MOMENT, slot);
            if (staged.address && page_is_zero(staged.bytes)) {
                table_find(staged.address)->wary = 1;
                evict_drop_zeros(staged.address);
            } else if (staged.address && request) {
                staging_readdress(table_find(staged.address), 0);
                request_carry(request, staged.address, staged.bytes,
                              may_create[leaf_index(staged.address)] ? ITEM_MAY_CREATE : 0);
            }
        }
        staging_empty(FOR_A_MOMENT);
    }
}

void share_drop_zeros(const uintptr_t *addresses, size_t count)
{
    if (is_worth_taking(addresses, count))
        take_pages(addresses, count, NULL);
}

void share_offer(uintptr_t base, const uint64_t *hashes)
{
    if (events_saw_raw_calls())
        return;
    struct client_request *request = request_prepare(VERB_OFFER);
    struct offer *offer = (struct offer *)request->data;
    offer->first_page = base / PAGE_BYTES;
    memcpy(offer->hashes, hashes, sizeof(offer->hashes));
    request_send(request);
}

/* The addresses lie in one leaf. */
static void send_for_sharing(const uintptr_t *addresses, size_t count)
{
    if (events_saw_raw_calls() || !is_worth_taking(addresses, count))
        return;
    struct client_request *request = request_prepare(VERB_SHARE);
    take_pages(addresses, count, request);
    if (request->count > 0)
        request_send(request);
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

static void act_on_offer(struct client_request *request)
{
    const struct offer *offer = (const struct offer *)request->data;
    uintptr_t base = offer->first_page * PAGE_BYTES, addresses[LEAF_PAGES];
    size_t count = 0, left = 0, shortest = 0;
    for (size_t first = 0, run; first < LEAF_PAGES; first += max_u64(run, 1)) {
        run = offered_run(offer, first);
        if (run > 0 && !shortest)
            shortest = map_count_shortest_run();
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
    request_end(request);
    send_for_sharing(addresses, count);
}

bool share_has_hint(void)
{
    return link_channel()->hints.read != link_channel()->hints.written;
}

bool share_follow_hint(void)
{
    struct hints *hints = &link_channel()->hints;
    uintptr_t addresses[LEAF_PAGES];
    size_t count = 0;
    if (!share_has_hint())
        return false;
    size_t shortest = map_count_shortest_run();
    for (; share_has_hint(); hints->read++) {
        struct hint hint = hints->ring[hints->read % HINT_COUNT];
        uintptr_t start = hint.first_page * PAGE_BYTES;
        if (count > 0 &&
            (leaf_start(start) != leaf_start(addresses[0]) || start <= addresses[count - 1]))
            break;
        size_t pages = min_u64(hint.count, LEAF_PAGES - leaf_index(start));
        if (pages < shortest && table_leaf(start))
            schedule_scan_after_first_touch(start); /* a scan counts what has to be left */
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

static size_t answered_run(const struct client_request *request, uint32_t first)
{
    const struct request_item *answers = &request_in_channel(request)->items[first];
    const struct item *items = &request->items[first];
    if (!items->address || !answers->record)
        return 0;
    size_t run = 1;
    while (first + run < request->count && answers[run].record == answers->record + run &&
           items[run].address == items->address + run * PAGE_BYTES)
        run++;
    return run;
}

static void map_answered_runs(struct client_request *request)
{
    for (uint32_t first = 0, run; first < request->count; first += run ? run : 1) {
        run = (uint32_t)answered_run(request, first);
        uintptr_t address = request->items[first].address;
        if (run == 0)
            continue;
        if (run < map_count_shortest_run() ||
            !splice_frames(address, run, request_in_channel(request)->items[first].record)) {
            schedule_scan_after_return(address);
            continue;
        }
        for (uint32_t i = 0; i < run; i++)
            request_hand_over(request, first + i,
                              table_change(address + i * PAGE_BYTES, ON_FRAME_MAPPED));
        /* Now, since KVM reports a guest's read of a missing page as a write. */
        frames_map(address, run);
        allowance_note_departures(run);
    }
}

bool share_finish(struct client_request *request)
{
    if (request->verb == VERB_OFFER) {
        act_on_offer(request);
        return true;
    }
    map_answered_runs(request);
    if (!place_leaving_pages(request))
        return false;
    levels_publish(); /* until the request ends, the host deducts its pages itself */
    request_end(request);
    return true;
}
