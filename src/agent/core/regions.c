#include "agent/core/regions.h"

#include <stdatomic.h>
#include <string.h>

#include "agent/os/own_memory.h"

static struct region first_regions[64];
/* Outgrown arrays stay mapped, since another thread may still be reading one. */
static struct region *_Atomic regions = first_regions;
static _Atomic size_t count;
static size_t room = COUNT_OF(first_regions);
static _Atomic unsigned version; /* odd during a change */
static unsigned change_depth;
static uint64_t total_bytes;
static unsigned flags_of_new_ones;

static void begin_change(void)
{
    if (change_depth++ == 0)
        version++;
}

static void end_change(void)
{
    if (--change_depth == 0)
        version++;
}

static size_t first_ending_after(uintptr_t address)
{
    size_t low = 0, high = count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (regions[middle].end > address)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static uint64_t counted_bytes(const struct region *region)
{
    return region->flags & REGION_RESERVED ? 0 : region->end - region->start;
}

static void insert_at(size_t index, struct region region)
{
    if (count == room) {
        room *= 16;
        regions = memcpy(own_allocate(room * sizeof(region)), regions, count * sizeof(region));
    }
    memmove(&regions[index + 1], &regions[index], (count - index) * sizeof(region));
    regions[index] = region;
    count++;
    total_bytes += counted_bytes(&region);
}

static struct region take_at(size_t index)
{
    struct region region = regions[index];
    count--;
    memmove(&regions[index], &regions[index + 1], (count - index) * sizeof(region));
    total_bytes -= counted_bytes(&region);
    return region;
}

bool regions_next(uintptr_t start, uintptr_t end, struct region *piece)
{
    size_t index = first_ending_after(start);
    if (start >= end || index >= count || regions[index].start >= end)
        return false;
    struct region found = regions[index];
    *piece = (struct region){max_u64(start, found.start), min_u64(end, found.end), found.flags};
    return true;
}

struct region regions_at(uintptr_t address)
{
    size_t index = first_ending_after(address);
    if (index < count && regions[index].start <= address)
        return regions[index];
    return (struct region){address, address, REGION_FROZEN};
}

bool regions_may_overlap(uintptr_t start, uintptr_t end, unsigned flags)
{
    unsigned before = version;
    bool found = false;
    for (size_t i = first_ending_after(start); !found && i < count && regions[i].start < end; i++)
        found = (regions[i].flags & flags) == flags;
    atomic_thread_fence(memory_order_acquire); /* the reads above come before the check */
    return found || before % 2 || version != before;
}

bool regions_cover(uintptr_t start, uintptr_t end)
{
    uint64_t covered = 0;
    FOR_EACH_PIECE (piece, start, end)
        covered += piece.end - piece.start;
    return covered == end - start;
}

uint64_t regions_bytes(void)
{
    return total_bytes;
}

void regions_remove(uintptr_t start, uintptr_t end)
{
    begin_change();
    size_t index = first_ending_after(start);
    while (start < end && index < count && regions[index].start < end) {
        struct region old = take_at(index);
        if (old.start < start)
            insert_at(index++, (struct region){old.start, start, old.flags});
        if (old.end > end)
            insert_at(index++, (struct region){end, old.end, old.flags});
    }
    end_change();
}

void regions_flag_new_ones(unsigned flags)
{
    flags_of_new_ones = flags;
}

void regions_add(uintptr_t start, uintptr_t end, unsigned flags)
{
    if (start >= end)
        return;
    flags |= flags_of_new_ones;
    begin_change();
    regions_remove(start, end);
    size_t index = first_ending_after(start);
    if (index < count && regions[index].start == end && regions[index].flags == flags)
        end = take_at(index).end;
    if (index > 0 && regions[index - 1].end == start && regions[index - 1].flags == flags)
        start = take_at(--index).start;
    insert_at(index, (struct region){start, end, flags});
    end_change();
}

void regions_change(uintptr_t start, uintptr_t end, unsigned set, unsigned clear)
{
    FOR_EACH_PIECE (piece, start, end)
        if (((piece.flags & ~clear) | set) != piece.flags)
            regions_add(piece.start, piece.end, (piece.flags & ~clear) | set);
}
