#include "agent/pager/heritage.h"

#include <errno.h>
#include <string.h>

#include "agent/client/clone.h"
#include "agent/client/holds.h"
#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/layout.h"
#include "agent/memory/ranges.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/proc.h"
#include "agent/os/uffd.h"

/* During the fork, another thread's raw call may have unmapped or replaced some of these pages. */
static long watch_what_is_left(uintptr_t start, uintptr_t end, uint64_t mode)
{
    long result = start < end ? uffd_register(start, end - start, mode) : 0;
    if (result != -EINVAL)
        return result;
    for (uintptr_t at = start; at < end; at += PAGE_BYTES) {
        result = uffd_register(at, PAGE_BYTES, mode);
        if (result == -EINVAL)
            range_unmapped(at, at + PAGE_BYTES);
        else if (result < 0)
            return result;
    }
    return 0;
}

static long watch_frames(uintptr_t start, uintptr_t end)
{
    /* fork copied these pages without their write protection. */
    os_advise(start, end - start, MADV_DONTNEED);
    return watch_what_is_left(start, end, WATCH_FRAMES);
}

static long watch_private(uintptr_t start, uintptr_t end)
{
    return watch_what_is_left(start, end, WATCH_PRIVATE);
}

static long watch_region(const struct region *region)
{
    bool has_frames = table_totals.pages[PAGE_SHARED] + table_totals.pages[PAGE_HOLLOW] > 0;
    uintptr_t watched = region->start;
    const struct page *page;
    for (uintptr_t at = watched; has_frames && (page = table_next_used(&at, region->end));) {
        if (!page_maps_frame(page)) {
            at += PAGE_BYTES;
            continue;
        }
        long result = watch_private(watched, at);
        for (watched = at; watched < region->end && page_maps_frame(table_find(watched));)
            watched += PAGE_BYTES;
        result = result < 0 ? result : watch_frames(at, watched);
        if (result < 0)
            return result;
        at = watched;
    }
    return watch_private(watched, region->end);
}

static void discard_if_wiped(const struct mapping *mapping, void *unused)
{
    (void)unused;
    if (strstr(mapping->flags, " wf"))
        range_discarded(mapping->start, mapping->end);
}

/* A raw mremap can leave the frame file mapped where the table has blank pages. */
static void watch_if_frames(const struct mapping *mapping, void *unused)
{
    (void)unused;
    if (!mapping->is_private_anonymous)
        FOR_EACH_PIECE (piece, mapping->start, mapping->end)
            uffd_register(piece.start, piece.end - piece.start, WATCH_FRAMES);
}

long heritage_take_over(void)
{
    fault_queue_clear();
    requests_abandon_in_child();
    if (clone_was_slow())
        holds_release_all_free();
    /* A raw MADV_WIPEONFORK raises no event, and the kernel can wipe only the pages it has. */
    if (table_totals.pages[PAGE_REMOTE] + table_totals.pages[PAGE_PARKED] > 0)
        proc_each_mapping(true, discard_if_wiped, NULL);
    layout_lock_new_mappings(false);
    regions_change(0, ADDRESS_LIMIT, 0, REGION_LOCKED);
    FOR_EACH_PIECE (region, 0, ADDRESS_LIMIT) {
        if (region.flags & REGION_DONTFORK) {
            range_unmapped(region.start, region.end);
            continue;
        }
        if (region.flags & REGION_WIPEONFORK)
            range_discarded(region.start, region.end);
        long result = watch_region(&region);
        if (result < 0)
            return result;
    }
    ranges_set_inheritable(false);
    if (events_saw_raw_calls())
        proc_each_mapping(false, watch_if_frames, NULL);
    return 0;
}
