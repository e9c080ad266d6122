/* mremap takes one mapping at a time, but sharing may have left the program's one in pieces. */
#include <errno.h>
#include <sys/mman.h>

#include "agent/core/regions.h"
#include "agent/memory/events.h"
#include "agent/memory/layout.h"
#include "agent/memory/ranges.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/call.h"
#include "agent/os/mappings.h"
#include "agent/os/protection.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/syscall.h"

struct remap {
    uintptr_t from, to;
    size_t old_bytes, new_bytes;
    long flags;
};

static long call_mremap(struct remap remap)
{
    return events_call(CALL(mremap, (long)remap.from, (long)remap.old_bytes, (long)remap.new_bytes,
                            remap.flags, (long)remap.to));
}

/* Moves the largest pieces that the kernel will take. The last one also grows. */
static long move_in_pieces(const struct remap *whole, uintptr_t to)
{
    size_t kept = min_u64(whole->old_bytes, whole->new_bytes);
    for (size_t done = 0, bytes = kept; done < kept;) {
        bool is_last = done + bytes == kept;
        long result = call_mremap((struct remap){whole->from + done, to + done, bytes,
                                                 is_last ? whole->new_bytes - done : bytes,
                                                 whole->flags | MREMAP_MAYMOVE | MREMAP_FIXED});
        if (result == -EFAULT && bytes > PAGE_BYTES) {
            bytes = page_ceiling(bytes / 2);
        } else if (sys_failed(result)) {
            if (done > 0)
                die("the kernel stopped half-way through an mremap; raise vm.max_map_count",
                    result);
            return result;
        } else {
            done += bytes;
            bytes = min_u64(2 * bytes, kept - done);
        }
    }
    if (whole->old_bytes > kept)
        events_call(CALL(munmap, (long)(whole->from + kept), (long)(whole->old_bytes - kept)));
    return (long)to;
}

static long remap_in_pieces(const struct remap *remap)
{
    if (remap->flags & MREMAP_FIXED)
        return move_in_pieces(remap, remap->to);
    if (!(remap->flags & MREMAP_DONTUNMAP)) {
        size_t head = remap->old_bytes - PAGE_BYTES;
        long result = call_mremap(
            (struct remap){remap->from + head, 0, PAGE_BYTES, remap->new_bytes - head, 0});
        if (!sys_failed(result) || !(remap->flags & MREMAP_MAYMOVE))
            return sys_failed(result) ? result : (long)remap->from;
    }
    long room = os_map(0, remap->new_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (sys_failed(room))
        return room;
    long result = move_in_pieces(remap, (uintptr_t)room);
    if (sys_failed(result))
        os_unmap((uintptr_t)room, remap->new_bytes);
    return result;
}

static bool is_one_mapping_to_the_program(uintptr_t start, size_t bytes)
{
    const unsigned ours = REGION_EVER_HUGE | REGION_RESERVED | REGION_COLOUR | REGION_HELD |
                          REGION_GUARDED | REGION_SPECIAL | REGION_PRIVATE;
    unsigned flags = regions_at(start).flags | ours;
    FOR_EACH_PIECE (piece, start, start + bytes)
        if ((piece.flags | ours) != flags)
            return false;
    return regions_cover(start, start + bytes);
}

/* Before the pager starts, no events do this. */
static void note_by_hand(const struct remap *remap, uintptr_t to)
{
    size_t kept = min_u64(remap->old_bytes, remap->new_bytes);
    if (to != remap->from)
        range_moved(remap->from, to, kept);
    if (!(remap->flags & MREMAP_DONTUNMAP))
        range_unmapped(to == remap->from ? to + kept : remap->from, remap->from + remap->old_bytes);
}

static long remap_one(struct remap remap)
{
    size_t kept = min_u64(remap.old_bytes, remap.new_bytes);
    bool grows = remap.new_bytes > remap.old_bytes;
    if ((grows || (remap.flags & (MREMAP_FIXED | MREMAP_DONTUNMAP))) &&
        !layout_make_plain(remap.from, remap.from + kept))
        return -ENOMEM;
    if (uffd_is_open() && (remap.flags & MREMAP_FIXED)) /* these two ranges are unmapped */
        staging_split_edges(remap.to, remap.to + remap.new_bytes);
    if (uffd_is_open() && kept < remap.old_bytes)
        staging_split_edges(remap.from + kept, remap.from + remap.old_bytes);
    struct region last = regions_at(remap.from + kept - PAGE_BYTES);
    /* The kernel would fill a locked tail while it still refuses to let us serve faults. */
    bool relock = grows && (last.flags & REGION_LOCKED) && os_unlock(remap.from, kept) == 0;

    long result = call_mremap(remap);
    if (result == -EFAULT && kept && is_one_mapping_to_the_program(remap.from, kept))
        result = remap_in_pieces(&remap);
    if (relock && sys_failed(result))
        os_lock_on_fault(remap.from, kept);
    if (sys_failed(result))
        return result;

    uintptr_t to = (uintptr_t)result;
    if (relock)
        os_lock_on_fault(to, remap.new_bytes);
    if (uffd_is_open())
        events_settle();
    else
        note_by_hand(&remap, to);
    range_unmapped(to + kept, to + remap.new_bytes);
    if (last.start < last.end)
        regions_add(to + kept, to + remap.new_bytes, last.flags & ~(unsigned)REGION_GUARDED);
    return result;
}

/* Linux 6.17 and later move several mappings, and the gaps between them, in one call. But they
 * refuse that for mappings which a userfaultfd watches. */
static bool spans_mappings(const struct remap *remap)
{
    uintptr_t end = remap->from + remap->old_bytes;
    struct span first = protection_next_mapping(remap->from);
    return (remap->flags & ~(long)MREMAP_DONTUNMAP) == (MREMAP_MAYMOVE | MREMAP_FIXED) &&
           remap->old_bytes == remap->new_bytes && first.start <= remap->from && first.end < end &&
           (remap->to >= end || remap->to + remap->new_bytes <= remap->from) &&
           protection_moves_several_mappings();
}

static long move_each_mapping(const struct remap *whole)
{
    uintptr_t end = whole->from + whole->old_bytes;
    for (uintptr_t at = whole->from; at < end;) {
        struct span next = protection_next_mapping(at);
        uintptr_t start = max_u64(at, next.start), stop = min_u64(end, next.end);
        if (start >= stop)
            break;
        long result = remap_one((struct remap){start, whole->to + (start - whole->from),
                                               stop - start, stop - start, whole->flags});
        if (sys_failed(result))
            return result;
        at = stop;
    }
    return (long)whole->to;
}

long layout_mremap(const struct call *call)
{
    const long *a = call->arguments;
    struct remap remap = {(uintptr_t)a[0], (uintptr_t)a[4], page_ceiling((uintptr_t)a[1]),
                          page_ceiling((uintptr_t)a[2]), (int)a[3]};
    bool moves_several = uffd_is_open() && (remap.flags & MREMAP_FIXED) &&
                         !is_one_mapping_to_the_program(remap.from, remap.old_bytes);
    return moves_several && spans_mappings(&remap) ? move_each_mapping(&remap) : remap_one(remap);
}
