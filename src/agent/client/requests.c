#include "agent/client/requests.h"

#include <string.h>
#include <sys/mman.h>

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/core/table.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "base/clock.h"

struct client_request requests[CHANNEL_REQUESTS];
static unsigned under_way;

static size_t index_of(const struct client_request *request)
{
    return (size_t)(request - requests);
}

struct client_request *request_prepare(enum verb verb)
{
    size_t first = SHARE_REQUEST, end = CHANNEL_REQUESTS;
    if (verb == VERB_STORE)
        first = 0, end = STORE_REQUESTS;
    else if (verb == VERB_FETCH || verb == VERB_FILL)
        first = STORE_REQUESTS, end = SHARE_REQUEST;
    for (size_t i = first; i < end; i++) {
        struct client_request *request = &requests[i];
        if (request->active)
            continue;
        request->verb = verb;
        request->count = 0;
        request->started_ns = clock_now();
        request->data = channel_data(link_channel(), i, 0);
        return request;
    }
    return NULL;
}

struct request *request_in_channel(const struct client_request *request)
{
    return &link_channel()->requests[index_of(request)];
}

uint32_t request_add(struct client_request *request, uintptr_t address, struct page *page)
{
    uint32_t index = request->count++;
    request->items[index] = (struct item){.address = address};
    page->index = (uint32_t)(index_of(request) * SHARE_PAGES + index);
    return index;
}

void request_carry(struct client_request *request, uintptr_t address, const void *bytes,
                   uint32_t flags)
{
    struct page *page = table_change(address, ON_DEPARTURE);
    uint32_t hold = page->hold;
    if (flags & ITEM_UNCHANGED) {
        page->hold = page->record = 0;
    } else {
        page_release_hold(page);
        hold = hold_create();
    }
    uint32_t index = request_add(request, address, page);
    memcpy(request->data + index * PAGE_BYTES, bytes, PAGE_BYTES);
    request->items[index].hold = hold;
    request_in_channel(request)->items[index] = (struct request_item){.hold = hold, .flags = flags};
}

void request_send(struct client_request *request)
{
    struct request *shared = request_in_channel(request);
    shared->verb = request->verb;
    shared->count = request->count;
    request->active = true;
    under_way++;
    /* Release: the host must see the items and data first. */
    atomic_store_explicit(&shared->phase, PHASE_ASKED, memory_order_release);
    link_ring();
}

bool request_is_answered(const struct client_request *request)
{
    return request->active && atomic_load(&request_in_channel(request)->phase) == PHASE_ANSWERED;
}

void request_end(struct client_request *request)
{
    for (uint32_t i = 0; i < request->count; i++)
        hold_release(request->items[i].hold);
    if (request->active)
        atomic_store_explicit(&request_in_channel(request)->phase, PHASE_IDLE,
                              memory_order_release);
    under_way -= request->active;
    request->count = 0;
    request->active = false;
}

struct client_request *request_of(const struct page *page)
{
    return &requests[page->index / SHARE_PAGES];
}

struct item *request_item_of(const struct page *page)
{
    return &request_of(page)->items[page->index % SHARE_PAGES];
}

void request_hand_over(struct client_request *request, uint32_t index, struct page *page)
{
    page->hold = request->items[index].hold;
    page->record = request_in_channel(request)->items[index].record;
    request->items[index] = (struct item){0};
}

bool requests_are_under_way(void)
{
    return under_way > 0;
}

size_t requests_reading(void)
{
    size_t count = 0;
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        count += requests[i].active;
    return count;
}

bool requests_are_storing(void)
{
    for (size_t i = 0; i < STORE_REQUESTS; i++)
        if (requests[i].active)
            return true;
    return false;
}

bool requests_have_answer(void)
{
    for (size_t i = 0; under_way > 0 && i < CHANNEL_REQUESTS; i++)
        if (request_is_answered(&requests[i]))
            return true;
    return false;
}

void requests_trim(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        struct client_request *request = &requests[i];
        if (request->active || !request->data || clock_now() - request->started_ns < SECONDS(1))
            continue;
        size_t pages = i == SHARE_REQUEST ? SHARE_PAGES : REQUEST_PAGES;
        os_advise((uintptr_t)request->data, pages * PAGE_BYTES, MADV_REMOVE);
        request->data = NULL;
    }
}

void requests_abandon_in_child(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        struct client_request *request = &requests[i];
        for (uint32_t j = 0; request->active && request->verb == VERB_FETCH && j < request->count;
             j++)
            if (request->items[j].address)
                table_change(request->items[j].address, ON_ABANDONED);
        request_end(request);
        request->data = NULL;
    }
}
