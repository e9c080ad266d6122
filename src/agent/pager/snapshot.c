#include "agent/pager/snapshot.h"

#include <errno.h>
#include <string.h>

#include "agent/client/link.h"
#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/layout.h"
#include "agent/memory/place.h"
#include "agent/memory/ranges.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/proc.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"

static _Atomic uint32_t frozen;
static bool child_has_regions;

static void set_inheritable(const struct region *region, bool on)
{
    size_t bytes = region->end - region->start;
    os_advise(region->start, bytes, on ? MADV_DOFORK : MADV_DONTFORK);
    /* Until the child has registered it, khugepaged would fill the remote pages with zeros. */
    if (region->flags & REGION_HUGE)
        os_advise(region->start, bytes, on ? MADV_NOHUGEPAGE : MADV_HUGEPAGE);
}

static void set_all_inheritable(bool on)
{
    FOR_EACH_PIECE (region, 0, ADDRESS_LIMIT)
        if (!(region.flags & REGION_DONTFORK))
            set_inheritable(&region, on);
}

long snapshot_hold_still(const struct call *unused)
{
    (void)unused;
    staging_pause(true);
    return 0;
}

/* The channel is not inherited, so no page's only copy may be in it. */
static void return_leaving_pages(void)
{
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        struct client_request *request = &requests[i];
        while (request->active && (request->verb == VERB_STORE || request->verb == VERB_SHARE) &&
               !place_leaving_pages(request))
            events_settle();
    }
}

long snapshot_freeze(const struct call *unused)
{
    (void)unused;
    staging_pause(false);
    events_settle();
    if (events_saw_raw_calls())
        ranges_reread();
    child_has_regions = !guest.is_qemu;
    FOR_EACH_PIECE (region, 0, ADDRESS_LIMIT)
        child_has_regions |= !(region.flags & REGION_DONTFORK);
    if (!child_has_regions)
        return 0;
    return_leaving_pages();
    if (!link_prepare_clone())
        return -EAGAIN;
    set_all_inheritable(true);
    staging_note_fork();
    frozen = true;
    return 0;
}

/* A mapping that a raw call has just put in a region's place must stay inheritable. */
static void stop_inheritance(void)
{
    for (;;) {
        events_settle();
        set_all_inheritable(false);
        if (!uffd_layout_is_changing())
            return;
        set_all_inheritable(true);
    }
}

void snapshot_wait_if_frozen(void)
{
    if (!child_has_regions)
        return;
    futex_wait(&frozen, true);
    child_has_regions = false;
    stop_inheritance();
    link_after_fork(false);
}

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

long snapshot_take_over_regions(void)
{
    fault_queue_clear();
    requests_abandon_in_child();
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
    set_all_inheritable(false);
    if (events_saw_raw_calls())
        proc_each_mapping(false, watch_if_frames, NULL);
    return 0;
}

void snapshot_thaw(void)
{
    futex_set(&frozen, false);
}

bool snapshot_begin_child(void)
{
    uffd_forget();
    if (!frozen)
        return false;
    frozen = false;
    child_has_regions = false;
    link_after_fork(true);
    return true;
}
