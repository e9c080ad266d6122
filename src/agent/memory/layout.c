#include "agent/memory/layout.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/shm.h>

#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/memory/events.h"
#include "agent/memory/ranges.h"
#include "agent/memory/splice.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/numa.h"
#include "agent/os/uffd.h"
#include "base/syscall.h"

#define SMALLEST_REGION KIB(64)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define LARGE_REGION MIB(1)

/* Any other flag leaves a mapping unmanaged: MAP_STACK, MAP_GROWSDOWN, MAP_HUGETLB, MAP_LOCKED,
 * MAP_DROPPABLE, and those of kernels to come. */
#define MAP_ABOVE_4G 0x80
#define HARMLESS_FLAGS                                                                             \
    (MAP_FIXED | MAP_FIXED_NOREPLACE | MAP_NORESERVE | MAP_POPULATE | MAP_NONBLOCK | MAP_32BIT |   \
     MAP_ABOVE_4G | MAP_DENYWRITE | MAP_EXECUTABLE)

static _Atomic bool locks_new_mappings, has_locked_all;

void layout_lock_new_mappings(bool locks)
{
    locks_new_mappings = locks;
}

bool layout_locks_new_mappings(void)
{
    return locks_new_mappings;
}

void layout_note_lock_of_all(bool is_locked)
{
    has_locked_all = is_locked;
}

const char *layout_reason_for_lock(void)
{
    return has_locked_all ? LOCKED_ALL : NULL;
}

static void split_edges(uintptr_t start, uintptr_t end)
{
    if (uffd_is_open())
        staging_split_edges(start, end);
}

bool layout_make_plain(uintptr_t start, uintptr_t end)
{
    split_edges(start, end);
    return splice_private_range(start, end);
}

bool layout_wants_mapping(const struct call *call)
{
    long protection = call->arguments[2], flags = (int)call->arguments[3];
    if ((flags & ~(long)HARMLESS_FLAGS) != (MAP_PRIVATE | MAP_ANONYMOUS) ||
        (protection & ~(long)READ_WRITE) || layout_locks_new_mappings())
        return false;
    bool is_large = (uint64_t)call->arguments[1] >= SMALLEST_REGION;
    if (guest.is_qemu) /* guest RAM is mapped into a reservation; its heap and stacks are not */
        return is_large && (flags & MAP_FIXED) && protection == READ_WRITE;
    return is_large ||
           ((flags & MAP_FIXED) && regions_may_overlap(call_start(call), call_end(call), 0));
}

static unsigned pick_colour(uintptr_t start, uintptr_t end)
{
    unsigned colour = 1U << REGION_COLOUR_SHIFT;
    while (colour == (regions_at(start - PAGE_BYTES).flags & REGION_COLOUR) ||
           colour == (regions_at(end).flags & REGION_COLOUR))
        colour += 1U << REGION_COLOUR_SHIFT;
    return end - start < LARGE_REGION ? 0 : colour;
}

static unsigned flags_of_mapping(const struct call *call)
{
    long protection = call->arguments[2];
    /* QEMU advises MADV_MERGEABLE unless it has mem-merge=off. */
    return (guest.is_qemu ? REGION_PRIVATE : 0) |
           (call->arguments[3] & MAP_NORESERVE ? REGION_NORESERVE : 0) |
           (protection != READ_WRITE ? REGION_RESERVED : 0) |
           (protection != READ_WRITE && protection != PROT_NONE ? REGION_FROZEN : 0) |
           pick_colour(call_start(call), call_end(call));
}

long layout_mmap(const struct call *asked)
{
    struct call call = *asked;
    long flags = call.arguments[3];
    bool wanted = layout_wants_mapping(&call);
    if (wanted)
        call.arguments[3] &= ~(long)MAP_POPULATE;
    if (flags & MAP_FIXED)
        split_edges(call_start(&call), call_end(&call));
    long result = flags & MAP_FIXED ? events_call(&call) : call_directly(&call);
    if (sys_failed(result))
        return result;
    call.arguments[0] = result;
    if (wanted)
        range_mapped(call_start(&call), call_end(&call), flags_of_mapping(&call));
    else
        range_unmapped(call_start(&call), call_end(&call));
    return result;
}

long layout_munmap(const struct call *call)
{
    split_edges(call_start(call), call_end(call));
    long result = events_call(call);
    if (result == 0 && !uffd_is_open())
        range_unmapped(call_start(call), call_end(call));
    return result;
}

/* It replaces mappings without raising an event. */
long layout_shmat(const struct call *call)
{
    struct shmid_ds segment = {0};
    long result = call_directly(CALL(shmctl, call->arguments[0], IPC_STAT, (long)&segment));
    if (result == 0)
        result = events_call(call);
    if (!sys_failed(result))
        range_unmapped((uintptr_t)result, (uintptr_t)result + page_ceiling(segment.shm_segsz));
    return result;
}

long layout_mprotect(const struct call *call)
{
    uintptr_t start = call_start(call), end = call_end(call);
    bool has_key = call->number == SYS_pkey_mprotect && (int)call->arguments[3] > 0;
    bool is_plain = call->arguments[2] == READ_WRITE;
    if ((!is_plain || has_key) && !layout_make_plain(start, end))
        return -ENOMEM;
    long result = call_directly(call);
    if (result == -EINVAL)
        return result;
    /* A failed call may have changed part of the range. */
    regions_change(start, end, (is_plain ? 0 : REGION_FROZEN) | (has_key ? REGION_SPECIAL : 0),
                   is_plain && result == 0 ? REGION_FROZEN | REGION_RESERVED : 0);
    return result;
}

long layout_brk(const struct call *call)
{
    uintptr_t old_end = page_ceiling((uintptr_t)call_directly(CALL(brk, 0)));
    bool shrinks = page_ceiling(call_start(call)) < old_end;
    long result = shrinks ? events_call(call) : call_directly(call);
    uintptr_t new_end = page_ceiling((uintptr_t)result);
    if (new_end > old_end && !layout_locks_new_mappings())
        range_mapped(old_end, new_end, 0);
    else if (new_end < old_end && !uffd_is_open())
        range_unmapped(new_end, old_end);
    return result;
}

long layout_flag(const struct call *call)
{
    unsigned set = (unsigned)call->arguments[2];
    if (set && !layout_make_plain(call_start(call), call_end(call)))
        return -ENOMEM;
    if (!set && uffd_is_open())
        staging_unlock();
    regions_change(call_start(call), call_end(call), set, (unsigned)call->arguments[3]);
    return 0;
}

void layout_read_policies(uintptr_t start, uintptr_t end)
{
    FOR_EACH_PIECE (piece, start, end) {
        int number = numa_policy_at(piece.start);
        regions_change(piece.start, piece.end,
                       number < 0 ? REGION_SPECIAL : (unsigned)number << REGION_POLICY_SHIFT,
                       REGION_POLICY);
    }
}
