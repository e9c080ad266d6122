#include "agent/pager/fetch.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/streams.h"
#include "agent/core/table.h"
#include "agent/core/victims.h"
#include "agent/memory/clean.h"
#include "agent/memory/place.h"
#include "agent/os/clock.h"
#include "agent/os/say.h"
#include "agent/pager/history.h"

/* The first is the page that is wanted. */
struct wish {
    uintptr_t addresses[REQUEST_PAGES];
    size_t count;
    enum purpose purpose;
    bool is_sweep;
    uint64_t since_ns;
};

/* A sweep says nothing about a page's use, unless it comes by again so soon that all it touches
 * would have fitted. Returns whether the page should leave again first. */
static bool note_return(uintptr_t address, const struct page *before, bool is_sweep)
{
    uint32_t distance = history_note_refault(before);
    if (is_sweep && !(before->age == SWEPT_AGE && distance < allowance_pages() / 4 * 3))
        return true;
    policy_note_return(address, distance);
    return false;
}

/* Maps adjacent pages from the first on, as far as they are alike. Returns how many. */
static size_t place_fetched(uintptr_t address, struct reading run, enum purpose purpose)
{
    bool protects = run.from_blade && clean_needs_protection(table_find(address), purpose);
    size_t count = 1;
    while (count < run.count &&
           (!run.from_blade ||
            clean_needs_protection(table_find(address + count * PAGE_BYTES), purpose) == protects))
        count++;
    size_t placed = place_pages(address, run.pages, count, protects);
    for (size_t i = 0; i < placed; i++, address += PAGE_BYTES) {
        struct page *page = table_find(address);
        if (protects)
            clean_note_protected(page);
        else if (!run.from_blade || !clean_keeps_record(page, purpose))
            clean_forget_record(page);
        schedule_scan_after_return(address);
    }
    count_stat(STAT_REMOTE_READS, run.from_blade ? placed : 0);
    return placed;
}

/* Maps the adjacent pages from `first` on, and returns how many. */
static size_t place_run(const struct wish *wish, size_t first, struct reading run)
{
    const uintptr_t *addresses = &wish->addresses[first];
    struct page before[READING_PAGES];
    size_t count = 0;
    for (; count < run.count && addresses[count] == addresses[0] + count * PAGE_BYTES; count++)
        before[count] = *table_find(addresses[count]);
    run.count = count;
    size_t placed = place_fetched(addresses[0], run, wish->purpose);
    for (size_t i = 0; run.from_blade && i < placed && i < count; i++)
        if (note_return(addresses[i], &before[i], wish->is_sweep))
            victims_note_swept(addresses[i]);
    if (run.from_blade && first == 0 && placed > 0)
        count_latency(wish->since_ns);
    return placed;
}

/* Reads and maps a few pages from `first` on. Returns how many, or -1 if that needs the host. */
static long fetch_directly(const struct wish *wish, size_t first)
{
    uint32_t records[READING_PAGES] = {0};
    size_t count = min_u64(wish->count - first, READING_PAGES);
    for (size_t i = 0; i < count; i++)
        records[i] = table_find(wish->addresses[first + i])->record;
    struct reading rest = records_read(records, count);
    rest.count = min_u64(rest.count, count);
    if (rest.count == 0)
        return -1;
    size_t done = 0;
    for (size_t placed = 1; rest.count > 0 && placed > 0; done += placed) {
        placed = place_run(wish, first + done, rest);
        rest.pages += placed * PAGE_BYTES;
        rest.count -= placed;
    }
    return (long)done;
}

static bool ask_host(const struct wish *wish)
{
    struct client_request *request = request_prepare(VERB_FETCH);
    if (!request)
        return false;
    for (size_t i = 0; i < wish->count; i++) {
        struct page *page = table_change(wish->addresses[i], ON_ASKED);
        bool is_swept = note_return(wish->addresses[i], page, wish->is_sweep);
        uint32_t index = request_add(request, wish->addresses[i], page);
        request->items[index].is_swept = is_swept;
        request_in_channel(request)->items[index] =
            (struct request_item){.hold = page->hold, .flags = ITEM_MAY_BE_PUT_OFF};
    }
    request->started_ns = wish->since_ns;
    request->purpose = wish->purpose;
    request_send(request);
    return true;
}

static bool grant(const struct wish *wish)
{
    long placed = fetch_directly(wish, 0);
    if (placed < 0)
        return ask_host(wish);
    size_t done = 0;
    while (placed > 0 && (done += (size_t)placed) < wish->count)
        placed = fetch_directly(wish, done);
    return done > 0;
}

static void begin_wish(struct wish *wish, const struct fault *fault, bool is_sweep)
{
    wish->count = 0;
    wish->is_sweep = is_sweep;
    wish->purpose = fault->is_write ? TO_WRITE : is_sweep ? TO_SWEEP : TO_READ;
    wish->since_ns = fault->read_ns;
}

bool fetch(const struct fault *fault)
{
    struct wish wish;
    struct forecast forecast =
        streams_note_fault(fault, (uint32_t)min_u64(REQUEST_PAGES, allowance_room()));
    begin_wish(&wish, fault, forecast.is_sweep && link_policy() == POLICY_ADAPTIVE);
    for (uint32_t i = 0; i < forecast.pages; i++) {
        uintptr_t address = fault->address + (uintptr_t)(i * forecast.stride) * PAGE_BYTES;
        if (page_is(table_find(address), PAGE_REMOTE))
            wish.addresses[wish.count++] = address;
    }
    return grant(&wish);
}

bool fetch_adjacent(const struct fault *fault, size_t pages)
{
    struct wish wish;
    begin_wish(&wish, fault, false);
    for (uintptr_t address = fault->address;
         wish.count < min_u64(pages, REQUEST_PAGES) && page_is(table_find(address), PAGE_REMOTE);
         address += PAGE_BYTES)
        wish.addresses[wish.count++] = address;
    return wish.count > 0 && grant(&wish);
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
                                      request->purpose);
        if (placed == 0)
            return false;
        if (i == 0)
            count_latency(request->started_ns);
        for (size_t j = 0; j < placed; j++) {
            if (first[j].is_swept)
                victims_note_swept(first[j].address);
            first[j].address = 0;
        }
    }
    return true;
}
