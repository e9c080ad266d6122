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
#include "agent/os/call.h"
#include "agent/os/mappings.h"
#include "agent/os/numa.h"
#include "agent/os/own_memory.h"
#include "agent/os/proc.h"
#include "agent/os/protection.h"
#include "agent/os/uffd.h"

static bool are_inheritable;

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

static void set_inheritable(uintptr_t start, size_t bytes, unsigned flags)
{
    /* A child that we do not hear of must crash rather than read zeros. */
    bool is_inherited = are_inheritable && !(flags & REGION_DONTFORK);
    os_advise(start, bytes, is_inherited ? MADV_DOFORK : MADV_DONTFORK);
    /* Until the child has registered it, khugepaged would fill the remote pages with zeros. */
    if (flags & REGION_HUGE)
        os_advise(start, bytes, is_inherited ? MADV_NOHUGEPAGE : MADV_HUGEPAGE);
}

void ranges_set_inheritable(bool on)
{
    are_inheritable = on;
    FOR_EACH_PIECE (region, 0, ADDRESS_LIMIT)
        if (!(region.flags & REGION_DONTFORK))
            set_inheritable(region.start, region.end - region.start, region.flags);
}

bool ranges_are_inheritable(void)
{
    return are_inheritable;
}

void range_apply_flags(uintptr_t start, size_t bytes, unsigned flags)
{
    set_inheritable(start, bytes, flags);
    if (!(flags & REGION_HUGE))
        os_advise(start, bytes, MADV_NOHUGEPAGE);
    if (flags & REGION_DONTDUMP)
        os_advise(start, bytes, MADV_DONTDUMP);
    numa_apply_policy((flags & REGION_POLICY) >> REGION_POLICY_SHIFT, start, bytes);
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

bool range_give_back(const struct region *piece)
{
    size_t bytes = piece->end - piece->start;
    struct uffdio_range range = {piece->start, bytes};
    if (uffd_is_open()) {
        if (call_directly(CALL(ioctl, uffd_descriptor(), UFFDIO_UNREGISTER, (long)&range)) < 0)
            return false;
        if (!(piece->flags & REGION_DONTFORK))
            os_advise(piece->start, bytes, MADV_DOFORK);
    }
    range_unmapped(piece->start, piece->end);
    return true;
}

void range_take_back(const struct region *piece)
{
    /* We have not followed the program's calls meanwhile. */
    bool is_plain = !uffd_is_open() || protection_is_plain(piece->start, piece->end);
    unsigned flags = (piece->flags & ~(unsigned)REGION_HELD) | (is_plain ? 0 : REGION_FROZEN);
    range_mapped(piece->start, piece->end, flags);
    if (uffd_is_open() && regions_cover(piece->start, piece->end))
        adopt_resident_pages(piece);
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
    if (!strstr(mapping->flags, " um") || own_contains(mapping->start))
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
