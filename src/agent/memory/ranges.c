#include "agent/memory/ranges.h"

#include <string.h>
#include <sys/mman.h>

#include "agent/client/holds.h"
#include "agent/core/regions.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/readdress.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/proc.h"
#include "agent/os/uffd.h"

static void end_pages(uintptr_t start, uintptr_t end, enum page_change change)
{
    struct page *page;
    for (uintptr_t at = start; (page = table_next_used(&at, end)); at += PAGE_BYTES) {
        page_readdress(page, at, 0);
        page_release_hold(page);
        table_change(at, change);
    }
}

void range_unmapped(uintptr_t start, uintptr_t end)
{
    end_pages(start, end, ON_UNMAP);
    regions_remove(start, end);
}

void range_discarded(uintptr_t start, uintptr_t end)
{
    end_pages(start, end, ON_DISCARD);
}

void range_moved(uintptr_t from, uintptr_t to, size_t bytes)
{
    range_unmapped(to, to + bytes);
    FOR_EACH_PIECE (piece, from, from + bytes)
        regions_add(piece.start - from + to, piece.end - from + to, piece.flags);
    for (uintptr_t at = from; table_next_used(&at, from + bytes); at += PAGE_BYTES)
        page_readdress(table_move(at, at - from + to), at, at - from + to);
}

void range_apply_flags(uintptr_t start, size_t bytes, unsigned flags)
{
    /* A child that we do not hear of must crash rather than read zeros. */
    os_advise(start, bytes, MADV_DONTFORK);
    os_advise(start, bytes, flags & REGION_HUGE ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    if (flags & REGION_DONTDUMP)
        os_advise(start, bytes, MADV_DONTDUMP);
}

static bool watch(uintptr_t start, uintptr_t end, unsigned flags)
{
    if (uffd_register(start, end - start, WATCH_PRIVATE) < 0)
        return false;
    range_apply_flags(start, end - start, flags);
    return true;
}

void range_mapped(uintptr_t start, uintptr_t end, unsigned flags)
{
    if (uffd_is_open())
        events_settle(); /* an event for what was here before must not undo this */
    range_unmapped(start, end);
    if (end <= ADDRESS_LIMIT && (!uffd_is_open() || watch(start, end, flags)))
        regions_add(start, end, flags);
}

static void adopt_resident_pages(const struct region *region)
{
    unsigned char resident[8 * LEAF_PAGES] = {0};
    for (uintptr_t at = region->start; at < region->end; at += sizeof(resident) * PAGE_BYTES) {
        size_t pages = min_u64(sizeof(resident), (region->end - at) / PAGE_BYTES);
        if (os_find_resident(at, pages * PAGE_BYTES, resident) < 0)
            return;
        for (size_t i = 0; i < pages; i++) {
            uintptr_t address = at + i * PAGE_BYTES;
            if (!(resident[i] & 1))
                continue;
            table_change(address, ON_ARRIVAL);
            schedule_scan_after_first_touch(address);
            if (table_leaf(address)->was_full)
                regions_change(leaf_start(address), address + PAGE_BYTES, REGION_EVER_HUGE, 0);
        }
    }
}

/* Before the pager starts, nothing tells us of raw calls that unmap or replace a region. */
static void drop_stranger(const struct mapping *mapping, void *context)
{
    uintptr_t *checked = context;
    regions_remove(*checked, mapping->is_private_anonymous ? mapping->start : mapping->end);
    *checked = mapping->end;
}

void ranges_adopt_all(void)
{
    uintptr_t checked = 0;
    proc_each_mapping(false, drop_stranger, &checked);
    FOR_EACH_PIECE (region, 0, ADDRESS_LIMIT) {
        if (watch(region.start, region.end, region.flags))
            adopt_resident_pages(&region);
        else
            regions_remove(region.start, region.end);
    }
}

static void reread_mapping(const struct mapping *mapping, void *unused)
{
    (void)unused;
    if (!strstr(mapping->flags, " um"))
        return;
    for (uintptr_t at = mapping->start; at < mapping->end;) {
        struct region piece = {mapping->end, mapping->end, 0};
        regions_next(at, mapping->end, &piece);
        regions_add(at, piece.start, 0);
        at = piece.end;
    }
    bool wipes = strstr(mapping->flags, " wf") != NULL;
    regions_change(mapping->start, mapping->end, wipes ? REGION_WIPEONFORK : 0, REGION_WIPEONFORK);
}

void ranges_reread(void)
{
    proc_each_mapping(true, reread_mapping, NULL);
}
