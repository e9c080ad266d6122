#include "agent/memory/place.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/parking.h"
#include "agent/core/regions.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/moves.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"

#define MAX_FILL_PAGES ((size_t)256)
#define HUGE_PAGES_AHEAD 4

static void note_arrival(uintptr_t address, size_t count)
{
    for (size_t i = 0; i < count; i++)
        table_change(address + i * PAGE_BYTES, ON_ARRIVAL);
    allowance_spend(count);
}

size_t place_pages(uintptr_t address, const void *bytes, size_t count, bool write_protected)
{
    long placed = uffd_copy(address, bytes, count, write_protected);
    if (placed == -EEXIST)
        die("a page appeared where the guest's own had been taken away", 0);
    if (placed < 0)
        return 0; /* if the mapping has gone, its event is on the way */
    note_arrival(address, (size_t)placed);
    return (size_t)placed;
}

bool place_by_moving(uintptr_t address, uintptr_t from)
{
    long moved = uffd_move(address, from, 1);
    if (moved != 1 && !move_has_emptied(from))
        return false;
    note_arrival(address, 1);
    if (moved != 1)
        uffd_wake(address, PAGE_BYTES);
    return true;
}

static bool fill_huge_page(uintptr_t base, const struct region *region)
{
    const struct leaf *leaf = table_leaf(base);
    if (base < region->start || base + LEAF_BYTES > region->end || (leaf && leaf->used) ||
        allowance_room() < 2 * LEAF_PAGES || !table_reserve(base))
        return false;
    uintptr_t fresh = own_map_leaf();
    if (!fresh)
        return false;
    os_advise(fresh, LEAF_BYTES, MADV_HUGEPAGE);
    long moved = os_advise(fresh, LEAF_BYTES, MADV_POPULATE_WRITE);
    moved = moved < 0 ? moved : uffd_move(base, fresh, LEAF_PAGES);
    os_unmap(fresh, LEAF_BYTES);
    if (moved <= 0)
        return false;
    /* After a short move some are missing, and a missing local page is zeros too. */
    note_arrival(base, LEAF_PAGES);
    if (moved < (long)LEAF_PAGES)
        uffd_wake(base, LEAF_BYTES);
    schedule_scan_after_first_touch(base);
    return true;
}

/* Huge pages are for regions that ask for them and can stay local. */
static bool fill_huge_pages(uintptr_t address, const struct region *region)
{
    if ((region->flags & (REGION_HUGE | REGION_UNEVICTABLE)) != REGION_HUGE ||
        !allowance_could_hold(regions_bytes() / PAGE_BYTES))
        return false;
    uintptr_t base = leaf_start(address);
    if (!fill_huge_page(base, region))
        return false;
    for (size_t i = 1; i <= HUGE_PAGES_AHEAD; i++) {
        const struct leaf *behind = table_leaf(base - i * LEAF_BYTES);
        if (!behind || behind->local < LEAF_PAGES || !fill_huge_page(base + i * LEAF_BYTES, region))
            break;
    }
    return true;
}

/* As far ahead as the guest has come without a gap. */
static size_t fill_length(uintptr_t address, const struct region *region)
{
    if (region->flags & REGION_GUARDED) /* COPY would overwrite a guard */
        return 1;
    size_t limit = min_u64(MAX_FILL_PAGES, allowance_room() / 2);
    limit = min_u64(limit, (region->end - address) / PAGE_BYTES);
    size_t count = 1;
    while (count < limit && page_is(table_find(address - count * PAGE_BYTES), PAGE_LOCAL) &&
           page_is_blank(table_find(address + count * PAGE_BYTES)))
        count++;
    return count < 4 ? 1 : count;
}

bool place_zeros(uintptr_t address, bool for_write, size_t *small_pages)
{
    static _Alignas(4096) char zeros[MAX_FILL_PAGES * PAGE_BYTES]; /* never written */
    if (!table_reserve(address)) { /* a page that the table does not know stays local */
        set_trouble(TROUBLE_NO_ADDRESS_SPACE, true);
        return place_zeros_if_missing(address);
    }
    struct region region = regions_at(address);
    if (for_write && fill_huge_pages(address, &region))
        return true;
    size_t count = fill_length(address, &region);
    if (!table_reserve(address + (count - 1) * PAGE_BYTES))
        count = 1;
    long placed = for_write ? uffd_copy(address, zeros, count, false) : uffd_zero(address, count);
    if (placed == -EAGAIN)
        return false;
    if (placed < 0)
        uffd_wake(address, PAGE_BYTES);
    if (placed == -ENOENT)
        return true;
    count = placed < 0 ? 1 : (size_t)placed;
    for (uintptr_t at = address; at < address + count * PAGE_BYTES; at += PAGE_BYTES)
        table_find(at)->was_only_read = !for_write && page_is(table_find(at), PAGE_UNTOUCHED);
    note_arrival(address, count);
    *small_pages = count;
    table_leaf(address)->may_be_small = true;
    schedule_scan_after_first_touch(address);
    schedule_scan_after_first_touch(address + (count - 1) * PAGE_BYTES);
    return true;
}

bool place_zeros_if_missing(uintptr_t address)
{
    long placed = uffd_zero(address, 1);
    if (placed < 0 && placed != -EAGAIN)
        uffd_wake(address, PAGE_BYTES);
    return placed != -EAGAIN;
}

static bool return_run(struct client_request *request, uint32_t first, size_t count)
{
    struct item *items = &request->items[first];
    size_t placed = place_pages(items->address, request->data + first * PAGE_BYTES, count, false);
    for (size_t i = 0; i < placed; i++)
        items[i].address = 0;
    return placed > 0;
}

bool place_leaving_page(uintptr_t address)
{
    uint32_t index = table_find(address)->index;
    return return_run(&requests[index / SHARE_PAGES], index % SHARE_PAGES, 1);
}

bool place_leaving_pages(struct client_request *request)
{
    for (uint32_t i = 0; i < request->count; i++) {
        const struct item *first = &request->items[i];
        size_t count = 1;
        while (first->address && i + count < request->count &&
               first[count].address == first->address + count * PAGE_BYTES)
            count++;
        if (first->address && !return_run(request, i, count))
            return false;
    }
    return true;
}

bool place_parked_page(uintptr_t address)
{
    const struct page parked = *table_find(address);
    if (!place_pages(address, parking_bytes(&parked), 1, false))
        return false;
    parking_readdress(&parked, 0);
    return true;
}

void place_dropped_page(uintptr_t address)
{
    long placed = uffd_zero(address, 1);
    if (placed > 0 || placed == -EEXIST)
        note_arrival(address, 1);
}
