#include "agent/memory/splice.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/client/records.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/map_count.h"
#include "agent/memory/ranges.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/protection.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/syscall.h"

static bool is_failing;

static void count_splice(uintptr_t start, uintptr_t end)
{
    map_count_note_splice();
    const uintptr_t edges[] = {start, end - 1};
    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        struct leaf *leaf = table_leaf(edges[i]);
        if (leaf && leaf->splices < UINT16_MAX)
            leaf->splices++;
    }
}

/* The new mapping is complete and watched before it replaces the old one. Its flags and protection
 * are read an instant earlier, so a raw mprotect in that instant is undone: see docs/limits.md. */
static long splice_in(uintptr_t address, struct protection protection, int fd, uint64_t offset)
{
    size_t bytes = protection.end - address;
    unsigned flags = regions_at(address).flags;
    int kind = MAP_PRIVATE | (fd < 0 ? MAP_ANONYMOUS : 0) |
               (fd >= 0 || (flags & REGION_NORESERVE) ? MAP_NORESERVE : 0);
    long spare = os_map(own_spare_address(), bytes, protection.access, kind, fd, offset);
    if (sys_failed(spare))
        return spare;
    if (protection.locked)
        os_lock_on_fault((uintptr_t)spare, bytes);
    range_apply_flags((uintptr_t)spare, bytes,
                      fd < 0 ? flags : flags & ~(unsigned)REGION_NOT_FOR_FRAMES);
    long result = uffd_register((uintptr_t)spare, bytes, fd < 0 ? WATCH_PRIVATE : WATCH_FRAMES);
    if (result == 0) {
        result = events_splice((uintptr_t)spare, address, bytes);
        if (result < 0)
            uffd_unregister((uintptr_t)spare, bytes);
    }
    if (result < 0)
        os_unmap((uintptr_t)spare, bytes);
    if (result == 0)
        count_splice(address, protection.end);
    return result;
}

bool splice_frames(uintptr_t address, size_t pages, uint32_t record)
{
    struct region region = regions_at(address);
    struct protection plain = {address + pages * PAGE_BYTES, PROT_READ | PROT_WRITE, false};
    if (events_saw_raw_calls() || staging_is_paused() || (region.flags & REGION_UNSHAREABLE) ||
        plain.end > region.end || !protection_is_plain(address, plain.end))
        return false;
    if (splice_in(address, plain, records_frames_fd(), record * PAGE_BYTES) < 0)
        return false;
    /* A raw discard or unmap in the same instant has made these pages blank, and we cannot tell
     * whether that was before the frames were mapped. If it was, they show bytes for zeros. */
    for (size_t i = 0; events_saw_raw_calls() && i < pages; i++)
        if (page_is_blank(table_find(address + i * PAGE_BYTES)))
            die("the program changed memory without libc while it was being shared; "
                "run it with --no-share",
                0);
    return true;
}

/* No page here is mapped privately, so none is lost. A thread that meets the new mapping faults,
 * and finds the table up to date, since the pager serves nothing until this returns. */
static bool splice_private(uintptr_t start, struct protection protection)
{
    long result = splice_in(start, protection, -1, 0);
    if (result == -ENOMEM && own_release_reserve()) {
        protection.end = min_u64(protection.end, start + LEAF_BYTES);
        result = splice_in(start, protection, -1, 0);
    }
    is_failing = result < 0 && result != -EAGAIN;
    if (result < 0)
        return false;
    for (uintptr_t at = start; at < protection.end; at += PAGE_BYTES)
        if (page_maps_frame(table_find(at)))
            table_change(at, ON_FRAME_UNMAPPED);
    return true;
}

void splice_private_whole(uintptr_t start, uintptr_t end)
{
    splice_private(start, (struct protection){end, PROT_READ | PROT_WRITE, false});
}

bool splice_private_range(uintptr_t start, uintptr_t end)
{
    uintptr_t at = start;
    for (const struct page *page;
         table_totals.pages[PAGE_SHARED] + table_totals.pages[PAGE_HOLLOW] > 0 &&
         (page = table_next_used(&at, end));) {
        if (!page_maps_frame(page)) {
            at += PAGE_BYTES;
            continue;
        }
        struct region region = regions_at(at);
        bool may_split = !is_failing && map_count_allows_split();
        uintptr_t first = at, stop = at + PAGE_BYTES;
        while (!may_split && first > region.start &&
               page_maps_frame(table_find(first - PAGE_BYTES)))
            first -= PAGE_BYTES;
        while (stop < region.end && (stop < end || !may_split) && page_maps_frame(table_find(stop)))
            stop += PAGE_BYTES;
        if (splice_private(first, protection_at(first, stop)))
            continue;
        if (is_failing && !may_split)
            return false;
        events_settle();
    }
    return true;
}

bool splice_is_failing(void)
{
    return is_failing;
}
