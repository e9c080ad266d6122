#include "agent/fetch.h"

#include "agent/agent.h"
#include "agent/allowance.h"
#include "agent/evict.h"
#include "agent/place.h"
#include "agent/policy.h"
#include "agent/records.h"
#include "agent/say.h"
#include "agent/scan.h"
#include "agent/table.h"
#include "agent/uffd.h"
#include "base/clock.h"

#define RUN_PAGES 16 /* small enough to stay in cache between the read and the copy */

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

static void settle(uintptr_t address, bool from_blade)
{
    struct page *page = table_find(address);
    /* Keeping the copy saves a write if the page is evicted unchanged. */
    if (!from_blade || !agent.channel->terms.keep_copies || !record_is_in_arena(page->record))
        page_release_hold(page);
    count_figure(FIGURE_REMOTE_READS, from_blade);
    scan_note_return(address);
}

/* Reads and maps the adjacent pages at the start of `addresses`. Returns how many, or -1 if the
 * first needs the host. */
static long fetch_run_directly(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    static _Alignas(4096) char bytes[RUN_PAGES][PAGE_BYTES];
    enum record_source sources[RUN_PAGES];
    struct page before[RUN_PAGES];
    size_t run = 0;
    for (; run < min_u64(count, RUN_PAGES); run++) {
        if (addresses[run] != addresses[0] + run * PAGE_BYTES)
            break;
        before[run] = *table_find(addresses[run]);
        sources[run] = record_read(before[run].record, bytes[run]);
        if (sources[run] == SOURCE_NONE)
            break;
    }
    if (run == 0)
        return -1;
    size_t placed = place_pages(addresses[0], bytes, run);
    for (size_t i = 0; i < placed && i < run; i++) {
        bool wanted = addresses[i] == fault->address;
        if (sources[i] == SOURCE_BLADE) {
            evict_note_refault(table_find(addresses[i]), before[i].evicted_at, wanted);
            if (wanted)
                faults_note_latency(fault->read_ns);
        }
        settle(addresses[i], sources[i] == SOURCE_BLADE);
    }
    return (long)placed;
}

static bool ask_host(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    struct flight *flight = flight_prepare(VERB_FETCH);
    if (!flight)
        return false;
    for (size_t i = 0; i < count; i++) {
        struct page *page = table_change(addresses[i], ON_ASKED);
        evict_note_refault(page, page->evicted_at, i == 0);
        uint32_t index = flight_board(flight, addresses[i], page);
        flight_request(flight)->items[index] = (struct request_item){.hold = page->hold};
    }
    flight->started_ns = fault->read_ns;
    flight_send(flight);
    return true;
}

static bool fetch_pages(const uintptr_t *addresses, size_t count, const struct fault *fault)
{
    long placed = fetch_run_directly(addresses, count, fault);
    if (placed < 0)
        return ask_host(addresses, count, fault);
    size_t done = 0;
    while (placed > 0 && (done += (size_t)placed) < count)
        placed = fetch_run_directly(addresses + done, count - done, fault);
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

static void give_up_on(struct flight *flight, uint32_t index)
{
    uintptr_t address = flight->passengers[index].address;
    struct page *page = table_change(address, ON_ABANDONED);
    flight->passengers[index].address = 0;
    if (index == 0) { /* the others were only read ahead */
        page_release_hold(page);
        table_change(address, ON_LOSS);
    }
    uffd_wake(address, PAGE_BYTES);
}

static bool has_arrived(const struct flight *flight, uint32_t index)
{
    uintptr_t address = flight->passengers[index].address;
    uint32_t answer = flight_request(flight)->items[index].record;
    if (!address || answer == RECORD_LOST)
        return false;
    if (answer != table_find(address)->record ||
        page_checksum(flight->data + index * PAGE_BYTES) != record_at(answer)->checksum)
        die("the host answered with the wrong page", 0);
    return true;
}

bool fetch_finish(struct flight *flight)
{
    for (uint32_t i = 0; i < flight->count; i++) {
        struct passenger *first = &flight->passengers[i];
        if (!has_arrived(flight, i)) {
            if (first->address)
                give_up_on(flight, i);
            continue;
        }
        uint32_t run = 1;
        while (i + run < flight->count && first[run].address == first->address + run * PAGE_BYTES &&
               has_arrived(flight, i + run))
            run++;
        size_t placed = place_pages(first->address, flight->data + i * PAGE_BYTES, run);
        if (placed == 0)
            return false;
        if (i == 0) {
            evict_protect(first->address);
            faults_note_latency(flight->started_ns);
            count_figure(FIGURE_STALL_NS, now_ns() - flight->started_ns);
        }
        for (size_t j = 0; j < placed; j++) {
            settle(first[j].address, true);
            first[j].address = 0;
        }
    }
    return true;
}
