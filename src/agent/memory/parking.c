#include "agent/memory/parking.h"

#include <string.h>
#include <sys/mman.h>

#include "agent/core/allowance.h"
#include "agent/core/table.h"
#include "agent/memory/place.h"
#include "agent/memory/staging.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"

#define RING_PAGES ((size_t)65536)

static struct {
    struct parked *entries;
    char (*copies)[PAGE_BYTES];
    size_t copy_room;
    bool has_copies;
    uint64_t oldest, next, longest;
} ring;

uint64_t parking_span(void)
{
    return ring.next - ring.oldest;
}

uint64_t parking_table_bytes(void)
{
    return min_u64(ring.longest, RING_PAGES) * sizeof(struct parked);
}

uint64_t parking_vacancies(void)
{
    return excess_u64(min_u64(RING_PAGES, allowance_pages() / 8 + 1), parking_span());
}

/* The room grows at most once, and the old one is never unmapped. */
static void keep_copy(uint64_t number, size_t room)
{
    if (ring.copy_room < room) {
        ring.copies = own_allocate(room * PAGE_BYTES);
        ring.copy_room = room;
    }
    struct parked *parked = &ring.entries[number % RING_PAGES];
    parked->bytes = memcpy(ring.copies[number % RING_PAGES], parked->bytes, PAGE_BYTES);
    ring.has_copies = true;
}

static void park_in_staging(void *unused, uintptr_t address, const void *bytes)
{
    (void)unused;
    if (!ring.entries)
        ring.entries = own_allocate(RING_PAGES * sizeof(*ring.entries));
    uint32_t index = (uint32_t)(ring.next++ % RING_PAGES);
    allowance_set_parked(parking_span());
    ring.longest = max_u64(ring.longest, ring.next);
    ring.entries[index] = (struct parked){address, bytes};
    table_change(address, ON_PARK)->index = index;
}

static void park_copy(void *unused, uintptr_t address, const void *bytes)
{
    park_in_staging(unused, address, bytes);
    keep_copy(ring.next - 1, RING_PAGES);
}

static void leave_staging(void)
{
    for (uint64_t number = ring.oldest; number < ring.next; number++)
        if (ring.entries[number].address && staging_contains(ring.entries[number].bytes))
            keep_copy(number, REQUEST_PAGES);
}

void parking_add(const uintptr_t *addresses, size_t count)
{
    staging_take(addresses, count, park_copy, NULL);
}

void parking_add_briefly(const uintptr_t *addresses, size_t count)
{
    ring.oldest = ring.next = 0;
    staging_lend(addresses, count, park_in_staging, leave_staging);
}

struct parked *parking_at(size_t position)
{
    return &ring.entries[(ring.oldest + position) % RING_PAGES];
}

void parking_drop_oldest(size_t count)
{
    for (size_t run; count > 0; count -= run, ring.oldest += run) {
        size_t first = ring.oldest % RING_PAGES;
        run = min_u64(count, RING_PAGES - first);
        if (ring.has_copies)
            os_advise((uintptr_t)ring.copies[first], run * PAGE_BYTES, MADV_DONTNEED);
    }
    allowance_set_parked(parking_span());
    ring.has_copies &= parking_span() > 0;
    staging_end_loan();
}

bool parking_return(uintptr_t address)
{
    struct parked *parked = &ring.entries[table_find(address)->index];
    if (!place_pages(address, parked->bytes, 1))
        return false;
    parked->address = 0;
    return true;
}

void parking_readdress(const struct page *page, uintptr_t address)
{
    ring.entries[page->index].address = address;
}
