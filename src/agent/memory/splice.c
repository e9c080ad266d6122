#include "agent/memory/splice.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/client/records.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/ranges.h"
#include "agent/memory/staging.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/proc.h"
#include "agent/os/protection.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/clock.h"
#include "base/fault_points.h"
#include "base/syscall.h"

#define DEFAULT_MAP_LIMIT 65530
#define RECOUNT_NS SECONDS(10)

static struct {
    uint64_t limit;
    uint64_t counted; /* mappings, when last counted */
    uint64_t added;   /* at most, since then */
    uint64_t counted_ns;
    uint64_t failing_since_ns;
} maps;

static void count_mapping(const struct mapping *mapping, void *count)
{
    (void)mapping;
    (*(uint64_t *)count)++;
}

static uint64_t percent_of_mappings_used(void)
{
    if (!maps.limit || maps.added > maps.limit / 16 || clock_now() > maps.counted_ns + RECOUNT_NS) {
        uint64_t limit = fault_point(guest.faults, "map-limit");
        limit = limit ? limit : proc_number("/proc/sys/vm/max_map_count");
        maps.limit = limit ? limit : DEFAULT_MAP_LIMIT;
        uint64_t count = 0;
        bool known = proc_each_mapping(false, count_mapping, &count);
        maps.counted = known ? count : maps.counted + maps.added;
        maps.added = 0;
        maps.counted_ns = clock_now();
    }
    return 100 * (maps.counted + maps.added) / maps.limit;
}

size_t splice_shortest_run(void)
{
    /* Short runs get only the first part, so that long ones found later still have room. */
    static const struct {
        uint64_t below_percent;
        size_t pages;
    } steps[] = {{40, 1}, {50, 2}, {60, 4}, {70, 8}, {75, 32}};
    uint64_t used = percent_of_mappings_used();
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        if (used < steps[i].below_percent)
            return steps[i].pages;
    return SIZE_MAX;
}

bool splice_may_split(void)
{
    return !maps.failing_since_ns && percent_of_mappings_used() < 85;
}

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
    range_apply_flags((uintptr_t)spare, bytes, fd < 0 ? flags : flags & ~(unsigned)REGION_HUGE);
    long result = uffd_register((uintptr_t)spare, bytes, fd < 0 ? WATCH_PRIVATE : WATCH_FRAMES);
    if (result == 0) {
        result = events_splice((uintptr_t)spare, address, bytes);
        if (result < 0)
            uffd_unregister((uintptr_t)spare, bytes);
    }
    if (result < 0)
        os_unmap((uintptr_t)spare, bytes);
    maps.added += 2;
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
    /* A raw call in the same instant leaves us unable to say which came first. */
    for (size_t i = 0; events_saw_raw_calls() && i < pages; i++)
        if (page_is_blank(table_find(address + i * PAGE_BYTES)))
            die("the program changed memory without libc while it was being shared; "
                "run it with --no-share",
                0);
    return true;
}

/* Makes the first of these pages, which all map frames, remote. False: try later. */
static bool splice_private(uintptr_t start, uintptr_t end)
{
    struct protection protection = protection_at(start, end);
    long result = splice_in(start, protection, -1, 0);
    if (result == -EAGAIN)
        return false;
    if (result < 0) {
        if (!maps.failing_since_ns)
            maps.failing_since_ns = now_ns();
        if (now_ns() - maps.failing_since_ns > SECONDS(10))
            die("cannot unshare a page; raise vm.max_map_count, or use --no-share", result);
        return false;
    }
    maps.failing_since_ns = 0;
    for (uintptr_t at = start; at < protection.end; at += PAGE_BYTES)
        if (page_maps_frame(table_find(at)))
            table_change(at, ON_FRAME_UNMAPPED);
    return true;
}

void splice_private_range(uintptr_t start, uintptr_t end)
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
        bool may_split = splice_may_split();
        uintptr_t first = at, stop = at + PAGE_BYTES;
        while (!may_split && first > region.start &&
               page_maps_frame(table_find(first - PAGE_BYTES)))
            first -= PAGE_BYTES;
        while (stop < region.end && (stop < end || !may_split) && page_maps_frame(table_find(stop)))
            stop += PAGE_BYTES;
        if (!splice_private(first, stop))
            events_settle();
    }
}
