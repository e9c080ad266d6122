#include "agent/core/parking.h"

#include <string.h>

#include "agent/core/allowance.h"
#include "agent/core/table.h"
#include "agent/os/own_memory.h"

#define RING_PAGES ((size_t)65536)

static struct {
    struct {
        char copies[RING_PAGES][PAGE_BYTES];
        uintptr_t addresses[RING_PAGES];
    } *memory;
    uint64_t oldest, next;
} ring;

uint64_t parking_span(void)
{
    return ring.next - ring.oldest;
}

uint64_t parking_table_bytes(void)
{
    return min_u64(ring.next, RING_PAGES) * sizeof(uintptr_t);
}

bool parking_is_possible(void)
{
    return ring.memory || (ring.memory = own_try_allocate(sizeof(*ring.memory)));
}

uint64_t parking_vacancies(void)
{
    return excess_u64(min_u64(RING_PAGES, allowance_pages() / 8 + 1), parking_span());
}

void parking_add(uintptr_t address, const void *bytes)
{
    uint32_t index = (uint32_t)(ring.next++ % RING_PAGES);
    memcpy(ring.memory->copies[index], bytes, PAGE_BYTES);
    ring.memory->addresses[index] = address;
    table_change(address, ON_PARK)->index = index;
    allowance_set_parked(parking_span());
}

struct unmapped_page parking_at(size_t position)
{
    size_t index = (ring.oldest + position) % RING_PAGES;
    return (struct unmapped_page){ring.memory->addresses[index], ring.memory->copies[index]};
}

const void *parking_bytes(const struct page *page)
{
    return ring.memory->copies[page->index];
}

void parking_readdress(const struct page *page, uintptr_t address)
{
    ring.memory->addresses[page->index] = address;
}

void parking_drop_oldest(size_t count)
{
    for (size_t run; count > 0; count -= run, ring.oldest += run) {
        size_t first = ring.oldest % RING_PAGES;
        run = min_u64(count, RING_PAGES - first);
        own_forget(ring.memory->copies[first], run * PAGE_BYTES);
    }
    allowance_set_parked(parking_span());
}
