#include "agent/pager/frames.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/defragment.h"
#include "agent/memory/events.h"
#include "agent/memory/map_count.h"
#include "agent/memory/splice.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/uffd.h"
#include "agent/pager/evict.h"
#include "agent/pager/fetch.h"

#define FILL_PAGES 16
#define WARY_SCANS 2

static struct {
    uintptr_t next; /* where a sequential writer will fault */
    size_t window;
} breaking;

/* How many pages from `address` on are in `state` with consecutive records, all filled or not. */
static size_t run_length(uintptr_t address, size_t limit, enum page_state state, bool filled)
{
    uint32_t first = table_find(address)->record;
    size_t count = 0;
    for (; count < limit; count++) {
        const struct page *page = table_find(address + count * PAGE_BYTES);
        if (!page_is(page, state) || page->record != first + count ||
            (record_at(page->record)->filled != 0) != filled)
            break;
    }
    return count;
}

long frames_map(uintptr_t address, size_t pages)
{
    atomic_store(&link_channel()->hazard, (uint64_t)table_find(address)->record << 32 | pages);
    size_t filled = run_length(address, pages, PAGE_SHARED, true);
    long mapped = filled ? uffd_map_frames(address, filled) : 0;
    atomic_store(&link_channel()->hazard, 0);
    return mapped;
}

static bool is_being_filled(uintptr_t address)
{
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++) {
        const struct client_request *request = &requests[i];
        /* A page does not wait long behind another that was asked for first. */
        size_t count =
            clock_now() - request->started_ns < READ_AHEAD_PATIENCE_NS ? request->count : 1;
        if (request->active && request->verb == VERB_FILL &&
            address - request->items[0].address < count * PAGE_BYTES)
            return true;
    }
    return false;
}

size_t frames_ask_for_fill(const struct fault *fault, size_t limit)
{
    struct client_request *request =
        is_being_filled(fault->address) ? NULL : request_prepare(VERB_FILL);
    if (!request)
        return 0;
    size_t count = run_length(fault->address, limit, PAGE_SHARED, false);
    for (; request->count < count; request->count++) {
        uintptr_t address = fault->address + request->count * PAGE_BYTES;
        request->items[request->count] = (struct item){.address = address};
        request_in_channel(request)->items[request->count] =
            (struct request_item){.hold = table_find(address)->hold, .flags = ITEM_MAY_BE_PUT_OFF};
    }
    request->started_ns = fault->read_ns;
    if (count > 0)
        request_send(request);
    return count;
}

void frames_finish_fill(struct client_request *request)
{
    const struct request_item *first = &request_in_channel(request)->items[0];
    uintptr_t address = request->items[0].address;
    const struct page *page = table_find(address);
    if (first->record == 0) {
        fault_queue_put_last(address);
        return;
    }
    count_latency(request->started_ns);
    /* As a private page it is fetched, found lost, and poisoned. */
    if (first->record == RECORD_LOST && page_is(page, PAGE_SHARED))
        splice_private_range(address, address + PAGE_BYTES);
    else
        count_stat(STAT_REMOTE_READS, request_in_channel(request)->remote_reads);
}

/* The kernel must not copy on write itself: such a page could never be moved again. */
static bool break_sharing(const struct fault *fault)
{
    if (evict_says_wait())
        return false;
    bool sequential = fault->address == breaking.next && !events_saw_raw_calls();
    breaking.window = sequential ? min_u64(2 * breaking.window, REQUEST_PAGES) : 1;
    uintptr_t end = fault->address + PAGE_BYTES;
    uintptr_t limit = fault->address + min_u64(breaking.window, allowance_room()) * PAGE_BYTES;
    while (end < limit && page_is(table_find(end), PAGE_SHARED))
        end += PAGE_BYTES;
    breaking.next = end;
    if (!splice_private_range(fault->address, end)) {
        defragment_mappings();
        return false;
    }
    for (uintptr_t address = fault->address; address < end; address += PAGE_BYTES) {
        struct page *page = table_find(address);
        if (!page_is(page, PAGE_REMOTE))
            continue;
        page->wary = WARY_SCANS;
        count_stat(STAT_COW_BREAKS, 1);
    }
    schedule_scan_after_first_touch(fault->address);
    return fetch_adjacent(fault, (end - fault->address) / PAGE_BYTES);
}

bool frames_serve(const struct fault *fault)
{
    if (fault->is_write || page_is(table_find(fault->address), PAGE_HOLLOW))
        return break_sharing(fault);
    long mapped = frames_map(fault->address, REQUEST_PAGES);
    if (mapped == -EEXIST)
        uffd_wake(fault->address, PAGE_BYTES);
    if (mapped == 0) {
        /* Read ahead only for a guest that has just used the frame before. */
        const struct page *before = table_find(fault->address - PAGE_BYTES);
        bool sequential = page_is(before, PAGE_SHARED) && record_at(before->record)->filled;
        frames_ask_for_fill(fault, sequential ? FILL_PAGES : 1);
    }
    return mapped > 0 || mapped == -EEXIST;
}

bool frames_rejoin(const struct fault *fault)
{
    const struct page *page = table_find(fault->address);
    const struct record *record = record_at(page->record);
    if (fault->is_write || !record->filled || record->references < 2 || page->wary ||
        !guest.ticket.terms.sharing)
        return false;
    size_t limit =
        min_u64(LEAF_PAGES, (regions_at(fault->address).end - fault->address) / PAGE_BYTES);
    size_t count = run_length(fault->address, limit, PAGE_REMOTE, true);
    if (count < map_count_shortest_run() || !splice_frames(fault->address, count, page->record))
        return false;
    for (size_t i = 0; i < count; i++)
        table_change(fault->address + i * PAGE_BYTES, ON_FRAME_MAPPED);
    if (frames_map(fault->address, count) <= 0)
        uffd_wake(fault->address, PAGE_BYTES);
    return true;
}
