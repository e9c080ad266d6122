#include "agent/client/requests.h"

#include <string.h>
#include <sys/mman.h>

#include "agent/agent.h"
#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/core/table.h"
#include "agent/memory/place.h"
#include "base/clock.h"
#include "base/syscall.h"

struct flight flights[CHANNEL_REQUESTS + 1];

static size_t index_of(const struct flight *flight)
{
    return (size_t)(flight - flights);
}

struct flight *flight_prepare(enum verb verb)
{
    size_t first = SHARE_REQUEST, end = CHANNEL_REQUESTS;
    if (verb == VERB_STORE)
        first = 0, end = STORE_REQUESTS;
    else if (verb == VERB_FETCH || verb == VERB_FILL)
        first = STORE_REQUESTS, end = SHARE_REQUEST;
    for (size_t i = first; i < end; i++) {
        struct flight *flight = &flights[i];
        if (flight->active)
            continue;
        flight->verb = verb;
        flight->count = 0;
        flight->started_ns = agent.now_ns;
        flight->data = channel_data(agent.channel, i, 0);
        return flight;
    }
    return NULL;
}

struct request *flight_request(const struct flight *flight)
{
    return &agent.channel->requests[index_of(flight)];
}

uint32_t flight_board(struct flight *flight, uintptr_t address, struct page *page)
{
    uint32_t index = flight->count++;
    flight->passengers[index] = (struct passenger){address, 0};
    page->berth = (uint32_t)(index_of(flight) * SHARE_PAGES + index);
    return index;
}

void flight_carry(struct flight *flight, uintptr_t address, const void *bytes, uint32_t hold)
{
    struct page *page = table_change(address, ON_DEPARTURE);
    page_release_hold(page);
    uint32_t index = flight_board(flight, address, page);
    memcpy(flight->data + index * PAGE_BYTES, bytes, PAGE_BYTES);
    flight->passengers[index].hold = hold;
    flight_request(flight)->items[index] = (struct request_item){.hold = hold};
}

void flight_send(struct flight *flight)
{
    struct request *request = flight_request(flight);
    request->verb = flight->verb;
    request->count = flight->count;
    flight->active = true;
    /* Release: the host must see the items and data first. */
    atomic_store_explicit(&request->phase, PHASE_ASKED, memory_order_release);
    link_ring();
}

bool flight_is_answered(const struct flight *flight)
{
    return flight->active && atomic_load(&flight_request(flight)->phase) == PHASE_ANSWERED;
}

void flight_end(struct flight *flight)
{
    for (uint32_t i = 0; i < flight->count; i++)
        hold_release(flight->passengers[i].hold);
    if (flight->active)
        atomic_store_explicit(&flight_request(flight)->phase, PHASE_IDLE, memory_order_release);
    flight->count = 0;
    flight->active = false;
}

struct passenger *flight_passenger(const struct page *page)
{
    return &flights[page->berth / SHARE_PAGES].passengers[page->berth % SHARE_PAGES];
}

static bool return_run(struct flight *flight, uint32_t first, size_t count)
{
    struct passenger *passengers = &flight->passengers[first];
    size_t placed = place_pages(passengers->address, flight->data + first * PAGE_BYTES, count);
    for (size_t i = 0; i < placed; i++)
        passengers[i].address = 0;
    return placed > 0;
}

bool flight_return_page(uintptr_t address)
{
    uint32_t berth = table_find(address)->berth;
    return return_run(&flights[berth / SHARE_PAGES], berth % SHARE_PAGES, 1);
}

bool flight_return_all(struct flight *flight)
{
    for (uint32_t i = 0; i < flight->count; i++) {
        const struct passenger *first = &flight->passengers[i];
        size_t count = 1;
        while (first->address && i + count < flight->count &&
               first[count].address == first->address + count * PAGE_BYTES)
            count++;
        if (first->address && !return_run(flight, i, count))
            return false;
    }
    return true;
}

void flight_hand_over(struct flight *flight, uint32_t index, struct page *page)
{
    page->hold = flight->passengers[index].hold;
    page->record = flight_request(flight)->items[index].record;
    flight->passengers[index] = (struct passenger){0};
}

bool flights_are_storing(void)
{
    for (size_t i = 0; i < STORE_REQUESTS; i++)
        if (flights[i].active)
            return true;
    return false;
}

bool flights_have_answer(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++)
        if (flight_is_answered(&flights[i]))
            return true;
    return false;
}

void flights_trim(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        struct flight *flight = &flights[i];
        if (flight->active || !flight->data ||
            agent.now_ns - flight->started_ns < MILLISECONDS(200))
            continue;
        size_t pages = i == SHARE_REQUEST ? SHARE_PAGES : REQUEST_PAGES;
        SYS(madvise, flight->data, pages * PAGE_BYTES, MADV_REMOVE);
        flight->data = NULL;
    }
}

void flights_abandon_in_child(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        struct flight *flight = &flights[i];
        for (uint32_t j = 0; flight->active && flight->verb == VERB_FETCH && j < flight->count; j++)
            if (flight->passengers[j].address)
                table_change(flight->passengers[j].address, ON_ABANDONED);
        flight_end(flight);
        flight->data = NULL;
    }
}
