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
#include "agent/os/uffd.h"
#include "base/syscall.h"

#define SMALLEST_REGION KIB(64)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define ADVICE_GUARD_INSTALL 102

struct advice {
    long advice;
    unsigned set, clear;
};

static const struct advice flag_advice[] = {
    {MADV_DONTFORK, REGION_DONTFORK, 0},
    {MADV_DOFORK, 0, REGION_DONTFORK},
    {MADV_WIPEONFORK, REGION_WIPEONFORK, 0},
    {MADV_KEEPONFORK, 0, REGION_WIPEONFORK},
    {MADV_HUGEPAGE, REGION_HUGE | REGION_EVER_HUGE, 0},
    {MADV_NOHUGEPAGE, 0, REGION_HUGE},
    {MADV_DONTDUMP, REGION_DONTDUMP, 0},
    {MADV_DODUMP, 0, REGION_DONTDUMP},
};

static _Atomic bool locks_new_mappings;

void layout_lock_new_mappings(bool locks)
{
    locks_new_mappings = locks;
}

bool layout_locks_new_mappings(void)
{
    return locks_new_mappings;
}

static uintptr_t start_of(const struct call *call)
{
    return (uintptr_t)call->arguments[0];
}

static uintptr_t end_of(const struct call *call)
{
    return start_of(call) + page_ceiling((uintptr_t)call->arguments[1]);
}

static void split_edges(uintptr_t start, uintptr_t end)
{
    if (uffd_is_open())
        staging_split_edges(start, end);
}

void layout_make_plain(uintptr_t start, uintptr_t end)
{
    split_edges(start, end);
    splice_private_range(start, end);
}

bool layout_wants_mapping(const struct call *call)
{
    long protection = call->arguments[2], flags = call->arguments[3];
    const long excluded = MAP_STACK | MAP_GROWSDOWN | MAP_HUGETLB | MAP_LOCKED;
    if ((flags & MAP_TYPE) != MAP_PRIVATE || !(flags & MAP_ANONYMOUS) || (flags & excluded) ||
        (protection & PROT_EXEC) || layout_locks_new_mappings())
        return false;
    bool is_large = (uint64_t)call->arguments[1] >= SMALLEST_REGION;
    if (guest.is_qemu) /* guest RAM is mapped into a reservation; its heap and stacks are not */
        return is_large && (flags & MAP_FIXED) && protection == READ_WRITE;
    return is_large ||
           ((flags & MAP_FIXED) && regions_may_overlap(start_of(call), end_of(call), 0));
}

long layout_mmap(const struct call *asked)
{
    struct call call = *asked;
    long protection = call.arguments[2], flags = call.arguments[3];
    bool wanted = layout_wants_mapping(&call);
    if (wanted)
        call.arguments[3] &= ~(long)MAP_POPULATE;
    if (flags & MAP_FIXED)
        split_edges(start_of(&call), end_of(&call));
    long result = flags & MAP_FIXED ? events_call(&call) : call_directly(&call);
    if (sys_failed(result))
        return result;
    call.arguments[0] = result;
    unsigned region_flags =
        (flags & MAP_NORESERVE ? REGION_NORESERVE : 0) |
        (protection != READ_WRITE ? REGION_RESERVED : 0) |
        (protection != READ_WRITE && protection != PROT_NONE ? REGION_FROZEN : 0);
    if (wanted)
        range_mapped(start_of(&call), end_of(&call), region_flags);
    else
        range_unmapped(start_of(&call), end_of(&call));
    return result;
}

long layout_munmap(const struct call *call)
{
    split_edges(start_of(call), end_of(call));
    long result = events_call(call);
    if (result == 0 && !uffd_is_open())
        range_unmapped(start_of(call), end_of(call));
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
    uintptr_t start = start_of(call), end = end_of(call);
    bool has_key = call->number == SYS_pkey_mprotect && (int)call->arguments[3] > 0;
    bool is_plain = call->arguments[2] == READ_WRITE;
    if (!is_plain || has_key)
        layout_make_plain(start, end);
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
    bool shrinks = page_ceiling(start_of(call)) < old_end;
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
    if (set)
        layout_make_plain(start_of(call), end_of(call));
    else if (uffd_is_open())
        staging_unlock();
    regions_change(start_of(call), end_of(call), set, (unsigned)call->arguments[3]);
    return 0;
}

static const struct advice *find_flag_advice(long advice)
{
    for (size_t i = 0; i < COUNT_OF(flag_advice); i++)
        if (flag_advice[i].advice == advice)
            return &flag_advice[i];
    return NULL;
}

bool layout_cares_about_advice(long advice)
{
    return advice == MADV_DONTNEED || advice == MADV_DONTNEED_LOCKED || advice == MADV_FREE ||
           advice == MADV_MERGEABLE || advice == ADVICE_GUARD_INSTALL || find_flag_advice(advice);
}

static long advise_flags(const struct call *call, const struct advice *advice)
{
    uintptr_t start = start_of(call), end = end_of(call);
    if (advice->set & REGION_UNSHAREABLE)
        layout_make_plain(start, end);
    long result = call_directly(call);
    if (result == 0 || result == -ENOMEM) /* the latter only reports a hole */
        regions_change(start, end, advice->set, advice->clear);
    if (uffd_is_open() && advice->advice == MADV_DOFORK)
        FOR_EACH_PIECE (piece, start, end)
            os_advise(piece.start, piece.end - piece.start, MADV_DONTFORK);
    return result;
}

static long discard(const struct call *asked)
{
    struct call call = *asked;
    layout_make_plain(start_of(&call), end_of(&call));
    /* A page freed lazily could be neither counted nor evicted. */
    if (call.arguments[2] == MADV_FREE && regions_cover(start_of(&call), end_of(&call)))
        call.arguments[2] = MADV_DONTNEED;
    return events_call(&call);
}

static long install_guard(const struct call *call)
{
    layout_make_plain(start_of(call), end_of(call));
    long result = events_call(call);
    if (result == 0) {
        range_discarded(start_of(call), end_of(call));
        regions_change(start_of(call), end_of(call), REGION_FROZEN, 0);
    }
    return result;
}

long layout_madvise(const struct call *call)
{
    const struct advice *advice = find_flag_advice(call->arguments[2]);
    if (advice)
        return advise_flags(call, advice);
    if (call->arguments[2] == MADV_MERGEABLE)
        return 0; /* we share pages ourselves, and KSM's cannot be moved */
    return call->arguments[2] == ADVICE_GUARD_INSTALL ? install_guard(call) : discard(call);
}
