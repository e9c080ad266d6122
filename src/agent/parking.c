#include "agent/parking.h"

#include <string.h>
#include <sys/mman.h>

#include "agent/allowance.h"
#include "agent/own_memory.h"
#include "agent/place.h"
#include "agent/table.h"
#include "base/syscall.h"

#define RING_PAGES ((size_t)65536)

static struct {
    char (*bytes)[PAGE_BYTES];
    uintptr_t *addresses;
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

uint64_t parking_vacancies(void)
{
    return excess_u64(min_u64(RING_PAGES, allowance_pages() / 8 + 1), parking_span());
}

void parking_add(void *unused, uintptr_t address, const void *bytes)
{
    (void)unused;
    if (!ring.bytes) {
        ring.bytes = own_allocate(RING_PAGES * PAGE_BYTES);
        ring.addresses = own_allocate(RING_PAGES * sizeof(uintptr_t));
    }
    uint32_t berth = (uint32_t)(ring.next++ % RING_PAGES);
    memcpy(ring.bytes[berth], bytes, PAGE_BYTES);
    ring.addresses[berth] = address;
    table_change(address, ON_PARK)->berth = berth;
}

void parking_take_oldest(size_t count, take_page *take, void *context)
{
    size_t first = ring.oldest % RING_PAGES;
    count = min_u64(min_u64(count, parking_span()), RING_PAGES - first);
    for (size_t berth = first; berth < first + count; berth++)
        if (ring.addresses[berth])
            take(context, ring.addresses[berth], ring.bytes[berth]);
    ring.oldest += count;
    if (count)
        SYS(madvise, ring.bytes[first], count * PAGE_BYTES, MADV_DONTNEED);
}

bool parking_return(uintptr_t address)
{
    uint32_t berth = table_find(address)->berth;
    if (!place_pages(address, ring.bytes[berth], 1))
        return false;
    ring.addresses[berth] = 0;
    return true;
}

void parking_readdress(const struct page *page, uintptr_t address)
{
    ring.addresses[page->berth] = address;
}
