#include "agent/pager/fetch.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/clean.h"
#include "agent/memory/place.h"
#include "agent/os/clock.h"
#include "agent/os/say.h"
#include "agent/pager/history.h"

static struct stream streams[32];

/* The faulting page first, then the remote ones that the thread seems to be heading for. */
static size_t choose_pages(const struct fault *fault, uintptr_t *addresses)
{
    struct stream *stream = &streams[fault->thread % COUNT_OF(streams)];
    uint32_t limit = (uint32_t)min_u64(REQUEST_PAGES, allowance_room());
    uint32_t window = stream_advance(stream, (int64_t)(fault->address / PAGE_BYTES), limit);
    size_t count = 0;
    for (uint32_t i = 0; i < window; i++) {
        uintptr_t address = fault->address + (uintptr_t)(i * stream->stride) * PAGE_BYTES;
        if (page_is(table_find(address), PAGE_REMOTE))
            addresses[count++] = address;
    }
    return count;
}

/* Maps adjacent pages from the first on, as far as they are alike. Returns how many. */
static size_t place_fetched(uintptr_t address, struct reading run, bool for_write)
{
    bool protects = run.from_blade && clean_needs_protection(table_find(address), for_write);
    size_t count = 1;
    while (count < run.count &&
           (!run.from_blade || clean_needs_protection(table_find(address + count * PAGE_BYTES),
                                                      for_write) == protects))
        count++;
    size_t placed = place_pages(address, run.pages, count, protects);
    for (size_t i = 0; i < placed; i++, address += PAGE_BYTES) {
        struct page *page = table_find(address);
        if (protects)
            clean_note_protected(page);
        else if (!run.from_blade || !clean_keeps_record(page, for_write))
            clean_forget_record(page);
        schedule_scan_after_return(address);
    }
    count_stat(STAT_REMOTE_READS, run.from_blade ? placed : 0);
    return placed;
}

/* Maps the adjacent pages at the start of `addresses`, and returns how many. */
static size_t place_run(const uintptr_t *addresses, struct reading run, const struct fault *fault)
{
    uint32_t evicted_at[READING_PAGES];
    size_t count = 0;
    for (; count < run.count && addresses[count] == addresses[0] + count * PAGE_BYTES; count++)
        evicted_at[count] = table_find(addresses[count])->evicted_at;
    run.count = count;
    size_t placed = place_fetched(addresses[0], run, fault->is_write);
    for (size_t i = 0; i < placed && i < count; i++) {
        bool wanted = addresses[i] == fault->address;
        if (run.from_blade)
            history_note_refault(table_find(addresses[i]), evicted_at[i], wanted);
        if (run.from_blade && wanted)
            count_latency(fault->read_ns);
    }
    return placed;
}

/* Reads and maps the first few pages. Returns how many, or -1 if the first needs the host. */
static long fetch_directly(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    uint32_t records[READING_PAGES] = {0};
    count = min_u64(count, READING_PAGES);
    for (size_t i = 0; i < count; i++)
        records[i] = table_find(addresses[i])->record;
    struct reading rest = records_read(records, count);
    rest.count = min_u64(rest.count, count);
    if (rest.count == 0)
        return -1;
    size_t done = 0;
    for (size_t placed = 1; rest.count > 0 && placed > 0; done += placed) {
        placed = place_run(addresses + done, rest, fault);
        rest.pages += placed * PAGE_BYTES;
        rest.count -= placed;
    }
    return (long)done;
}

static bool ask_host(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    struct client_request *request = request_prepare(VERB_FETCH);
    if (!request)
        return false;
    for (size_t i = 0; i < count; i++) {
        struct page *page = table_change(addresses[i], ON_ASKED);
        history_note_refault(page, page->evicted_at, i == 0);
        uint32_t index = request_add(request, addresses[i], page);
        request_in_channel(request)->items[index] =
            (struct request_item){.hold = page->hold, .flags = ITEM_MAY_BE_PUT_OFF};
    }
    request->started_ns = fault->read_ns;
    request->is_for_write = fault->is_write;
    request_send(request);
    return true;
}

static bool fetch_pages(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    long placed = fetch_directly(addresses, count, fault);
    if (placed < 0)
        return ask_host(addresses, count, fault);
    size_t done = 0;
    while (placed > 0 && (done += (size_t)placed) < count)
        placed = fetch_directly(addresses + done, count - done, fault);
    return done > 0;
}

bool fetch(const struct fault *fault)
{
    uintptr_t addresses[REQUEST_PAGES];
    return fetch_pages(addresses, choose_pages(fault, addresses), fault);
}

bool fetch_adjacent(const struct fault *fault, size_t pages)
{
    uintptr_t addresses[REQUEST_PAGES];
    size_t count = 0;
    for (uintptr_t address = fault->address;
         count < min_u64(pages, REQUEST_PAGES) && page_is(table_find(address), PAGE_REMOTE);
         address += PAGE_BYTES)
        addresses[count++] = address;
    return count > 0 && fetch_pages(addresses, count, fault);
}

bool fetch_leave_if_held_up(uintptr_t address)
{
    const struct page *page = table_find(address);
    const struct client_request *request = request_of(page);
    if (request_item_of(page) == request->items ||
        clock_now() - request->started_ns < READ_AHEAD_PATIENCE_NS)
        return false;
    request_item_of(page)->address = 0;
    table_change(address, ON_ABANDONED);
    return true;
}

static void give_up_on(struct client_request *request, uint32_t index)
{
    uintptr_t address = request->items[index].address;
    struct page *page = table_change(address, ON_ABANDONED);
    request->items[index].address = 0;
    if (request_in_channel(request)->items[index].record != RECORD_LOST) {
        fault_queue_put_last(address); /* the host has put it off */
    } else if (index == 0) {           /* the others were only read ahead */
        link_channel()->condition.lost_pages++;
        page_release_hold(page);
        table_change(address, ON_LOSS);
    }
}

static bool has_arrived(const struct client_request *request, uint32_t index)
{
    uintptr_t address = request->items[index].address;
    uint32_t answer = request_in_channel(request)->items[index].record;
    if (!address || answer == RECORD_LOST || answer == 0)
        return false;
    if (answer != table_find(address)->record ||
        page_checksum(request->data + index * PAGE_BYTES) != record_at(answer)->checksum)
        die("the host answered with the wrong page", 0);
    return true;
}

bool fetch_finish(struct client_request *request)
{
    for (uint32_t i = 0; i < request->count; i++) {
        struct item *first = &request->items[i];
        if (!has_arrived(request, i)) {
            if (first->address)
                give_up_on(request, i);
            continue;
        }
        uint32_t run = 1;
        while (i + run < request->count &&
               first[run].address == first->address + run * PAGE_BYTES &&
               has_arrived(request, i + run))
            run++;
        size_t placed = place_fetched(first->address,
                                      (struct reading){request->data + i * PAGE_BYTES, run, true},
                                      request->is_for_write);
        if (placed == 0)
            return false;
        if (i == 0)
            count_latency(request->started_ns);
        for (size_t j = 0; j < placed; j++)
            first[j].address = 0;
    }
    return true;
}
