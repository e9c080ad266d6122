/* The calls that change mappings. Each takes effect at once, and then waits for its events. */
#include <errno.h>
#include <sys/mman.h>

#include "kernel/calls.h"
#include "kernel/messages.h"
#include "kernel/space.h"
#include "report.h"

#define MREMAP_MARGIN 4 /* Linux wants this many mappings to spare */

static size_t hoarded;

static size_t count_mappings(void)
{
    size_t count = 0;
    for (uintptr_t at = PROGRAM_START; at < FRESH_LEAF; at = mapping_end(at, FRESH_LEAF))
        count += entry_at(at)->traits.origin != 0;
    return count;
}

void mappings_hoard(size_t left)
{
    hoarded = excess_u64(MAPPING_LIMIT, count_mappings() + left);
}

void mappings_stop_hoarding(void)
{
    hoarded = 0;
}

size_t mappings_hoarded(void)
{
    return hoarded;
}

static bool lacks_mappings(size_t wanted)
{
    bool lacks = hoarded > 0 && hoarded + count_mappings() + wanted > MAPPING_LIMIT;
    if (lacks)
        meet(OUT_OF_MAPPINGS);
    return lacks;
}

static bool cuts_a_mapping(uintptr_t edge)
{
    return edge > PROGRAM_START && is_mapped(edge, edge + PAGE_BYTES) &&
           mapping_end(edge - PAGE_BYTES, edge + PAGE_BYTES) > edge;
}

static bool lacks_mappings_to_cut(uintptr_t start, uintptr_t end)
{
    size_t cuts = cuts_a_mapping(start) + cuts_a_mapping(end);
    return cuts > 0 && lacks_mappings(cuts);
}

static bool is_free(uintptr_t start, size_t bytes)
{
    return space_contains(start, bytes) && !entry_at(start)->traits.origin &&
           mapping_end(start, start + bytes) == start + bytes;
}

static long find_room(size_t bytes)
{
    for (uintptr_t at = PROGRAM_START; at + bytes <= PROGRAM_END; at = mapping_end(at, PROGRAM_END))
        if (is_free(at, bytes))
            return at;
    return -ENOMEM;
}

/* Whether it has announced an event. */
static bool unmap(uintptr_t start, size_t bytes)
{
    bool was_watched = false;
    FOR_EACH_PAGE (at, start, start + bytes) {
        was_watched |= entry_at(at)->traits.watch != 0;
        entry_clear(at);
        entry_at(at)->traits = (struct traits){0};
    }
    if (was_watched)
        event_announce();
    return was_watched;
}

static void raise_unmap(uintptr_t start, size_t bytes)
{
    event_raise((struct uffd_msg){.event = UFFD_EVENT_UNMAP, .arg.remove = {start, start + bytes}});
}

long kernel_mmap(uintptr_t start, size_t bytes, int access, int flags, int fd, uint64_t offset)
{
    if (lacks_mappings(1))
        return -ENOMEM;
    if (!(flags & MAP_FIXED) && !is_free(start, bytes))
        start = find_room(bytes);
    if (start == (uintptr_t)-ENOMEM || lacks_mappings_to_cut(start, start + bytes))
        return -ENOMEM;
    bool was_watched = unmap(start, bytes);
    struct traits traits = {.access = access, .maps_frames = fd == FD_FRAMES};
    if (traits.maps_frames)
        traits.frame_shift = (int64_t)(offset / PAGE_BYTES) - (int64_t)(start / PAGE_BYTES);
    FOR_EACH_PAGE (at, start, start + bytes)
        entry_at(at)->traits = traits;
    mapping_settle(start, start + bytes);
    if (was_watched)
        raise_unmap(start, bytes);
    return start;
}

long kernel_munmap(uintptr_t start, size_t bytes)
{
    if (cuts_a_mapping(start) && cuts_a_mapping(start + bytes) && lacks_mappings(1))
        return -ENOMEM;
    if (unmap(start, bytes))
        raise_unmap(start, bytes);
    return 0;
}

static void extend(uintptr_t end, uintptr_t new_end)
{
    FOR_EACH_PAGE (at, end, new_end)
        entry_at(at)->traits = entry_at(end - PAGE_BYTES)->traits;
}

static long move_mapping(uintptr_t from, size_t bytes, size_t new_bytes, uintptr_t to)
{
    if (lacks_mappings(MREMAP_MARGIN))
        return -ENOMEM;
    bool target_was_watched = unmap(to, new_bytes);
    struct traits traits = entry_at(from)->traits;
    if (traits.maps_frames)
        traits.frame_shift += ((int64_t)from - (int64_t)to) / (int64_t)PAGE_BYTES;
    for (size_t offset = 0; offset < bytes; offset += PAGE_BYTES) {
        entry_at(to + offset)->traits = traits;
        entry_move(to + offset, from + offset);
    }
    extend(to + bytes, to + new_bytes);
    mapping_settle(to, to + new_bytes);
    bool was_watched = unmap(from, bytes);
    if (was_watched)
        event_announce();
    if (target_was_watched)
        raise_unmap(to, new_bytes);
    if (was_watched) {
        event_raise((struct uffd_msg){.event = UFFD_EVENT_REMAP, .arg.remap = {from, to, bytes}});
        raise_unmap(from, bytes);
    }
    return to;
}

long kernel_mremap(uintptr_t from, size_t bytes, size_t new_bytes, int flags, uintptr_t to)
{
    require(new_bytes >= bytes && !(flags & MREMAP_DONTUNMAP), "the fake lacks such an mremap");
    if (!is_mapped(from, from + PAGE_BYTES) || mapping_end(from, from + bytes) < from + bytes)
        return -EFAULT;
    if (flags & MREMAP_FIXED)
        return move_mapping(from, bytes, new_bytes, to);
    if (new_bytes == bytes ||
        (from + new_bytes <= PROGRAM_END && is_free(from + bytes, new_bytes - bytes))) {
        extend(from + bytes, from + new_bytes);
        return from;
    }
    long room = flags & MREMAP_MAYMOVE ? find_room(new_bytes) : -ENOMEM;
    return room < 0 ? room : move_mapping(from, bytes, new_bytes, room);
}

long kernel_mprotect(uintptr_t start, size_t bytes, int access)
{
    if (!is_mapped(start, start + bytes) || lacks_mappings_to_cut(start, start + bytes))
        return -ENOMEM;
    FOR_EACH_PAGE (at, start, start + bytes) {
        bool cuts_leaf = leaf_start(at) < start || leaf_start(at) + LEAF_BYTES > start + bytes;
        if (cuts_leaf && entry_at(at)->traits.access != access)
            huge_page_unmap_whole(at);
        entry_at(at)->traits.access = access;
    }
    return 0;
}
