#include "agent/memory/advice.h"

#include <errno.h>

#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/memory/events.h"
#include "agent/memory/layout.h"
#include "agent/memory/ranges.h"
#include "agent/os/mappings.h"
#include "agent/os/uffd.h"
#include "base/fault_points.h"

/* Older headers lack these. */
#define ADVICE_SOFT_OFFLINE 101
#define ADVICE_GUARD_INSTALL 102
#define ADVICE_GUARD_REMOVE 103

struct advice {
    enum advice_kind kind;
    long (*give)(const struct call *call, const struct advice *advice);
    unsigned set, clear;
};

static long change_flags(const struct call *call, const struct advice *advice)
{
    uintptr_t start = call_start(call), end = call_end(call);
    if ((advice->set & REGION_UNSHAREABLE) && !layout_make_plain(start, end))
        return -EAGAIN;
    long result = call_directly(call);
    if (result == 0 || result == -ENOMEM) /* the latter only reports a hole */
        regions_change(start, end, advice->set, advice->clear);
    if (uffd_is_open() && (advice->clear & REGION_DONTFORK) && !ranges_are_inheritable())
        FOR_EACH_PIECE (piece, start, end)
            os_advise(piece.start, piece.end - piece.start, MADV_DONTFORK);
    return result;
}

/* The kernel never hears of it: we share pages ourselves, and KSM's cannot be moved. */
static long allow_sharing(const struct call *call, const struct advice *advice)
{
    regions_change(call_start(call), call_end(call), 0, guest.keeps_private ? 0 : advice->clear);
    return 0;
}

/* It holds also where the kernel has no KSM. */
static long forbid_sharing(const struct call *call, const struct advice *advice)
{
    if (!layout_make_plain(call_start(call), call_end(call)))
        return -EAGAIN;
    regions_change(call_start(call), call_end(call), advice->set, 0);
    long result = call_directly(call);
    return result == -EINVAL ? 0 : result;
}

static long give_to_plain_memory(const struct call *call, const struct advice *unused)
{
    (void)unused;
    return layout_make_plain(call_start(call), call_end(call)) ? events_call(call) : -EAGAIN;
}

/* A page freed lazily could be neither counted nor evicted. */
static long free_at_once(const struct call *asked, const struct advice *advice)
{
    struct call call = *asked;
    if (regions_cover(call_start(&call), call_end(&call)))
        call.arguments[2] = MADV_DONTNEED;
    return give_to_plain_memory(&call, advice);
}

static void note_guards(uintptr_t start, uintptr_t end)
{
    range_discarded(start, end);
    regions_change(start, end, REGION_GUARDED, 0);
}

/* It empties pages without an event. After a refusal, repeating it shows how far it came. */
static long install_guards(const struct call *call, const struct advice *advice)
{
    uintptr_t start = call_start(call);
    long result = give_to_plain_memory(call, advice);
    if (result == 0 || result == -ENOMEM) {
        note_guards(start, call_end(call));
    } else if (result != -EAGAIN) {
        FOR_EACH_PIECE (piece, start, call_end(call)) {
            long so_far = events_call(
                CALL(madvise, (long)start, (long)(piece.end - start), ADVICE_GUARD_INSTALL));
            if (so_far != 0 && so_far != -ENOMEM)
                break;
            note_guards(piece.start, piece.end);
        }
    }
    return result;
}

static const struct advice advices[] = {
    /* Hints that only the kernel's swap heeds. */
    [MADV_NORMAL] = {.kind = ADVICE_HARMLESS},
    [MADV_RANDOM] = {.kind = ADVICE_HARMLESS},
    [MADV_SEQUENTIAL] = {.kind = ADVICE_HARMLESS},
    [MADV_WILLNEED] = {.kind = ADVICE_HARMLESS},
    [MADV_COLD] = {.kind = ADVICE_HARMLESS},
    [MADV_PAGEOUT] = {.kind = ADVICE_HARMLESS},
    /* They fault like the program itself. */
    [MADV_POPULATE_READ] = {.kind = ADVICE_HARMLESS},
    [MADV_POPULATE_WRITE] = {.kind = ADVICE_HARMLESS},

    [MADV_DONTNEED] = {ADVICE_ERRAND, give_to_plain_memory, 0, 0},
    [MADV_DONTNEED_LOCKED] = {ADVICE_ERRAND, give_to_plain_memory, 0, 0},
    [MADV_FREE] = {ADVICE_ERRAND, free_at_once, 0, 0},
    [MADV_REMOVE] = {ADVICE_ERRAND, give_to_plain_memory, 0, 0}, /* to fail as on any other */
    [ADVICE_GUARD_INSTALL] = {ADVICE_ERRAND, install_guards, 0, 0},
    [ADVICE_GUARD_REMOVE] = {ADVICE_ERRAND, change_flags, 0, REGION_GUARDED},

    [MADV_DONTFORK] = {ADVICE_ERRAND, change_flags, REGION_DONTFORK, 0},
    [MADV_DOFORK] = {ADVICE_ERRAND, change_flags, 0, REGION_DONTFORK},
    [MADV_WIPEONFORK] = {ADVICE_ERRAND, change_flags, REGION_WIPEONFORK, 0},
    [MADV_KEEPONFORK] = {ADVICE_ERRAND, change_flags, 0, REGION_WIPEONFORK},
    [MADV_HUGEPAGE] = {ADVICE_ERRAND, change_flags, REGION_HUGE | REGION_EVER_HUGE, 0},
    [MADV_NOHUGEPAGE] = {ADVICE_ERRAND, change_flags, 0, REGION_HUGE},
    [MADV_DONTDUMP] = {ADVICE_ERRAND, change_flags, REGION_DONTDUMP, 0},
    [MADV_DODUMP] = {ADVICE_ERRAND, change_flags, 0, REGION_DONTDUMP},
    [MADV_MERGEABLE] = {ADVICE_ERRAND, allow_sharing, 0, REGION_PRIVATE},
    [MADV_UNMERGEABLE] = {ADVICE_ERRAND, forbid_sharing, REGION_PRIVATE, 0},
    [ADVICE_COLLAPSE] = {.kind = ADVICE_NEEDS_PAGES},

    /* They act on the physical page, which must be the program's own, and stay so. */
    [MADV_HWPOISON] = {.kind = ADVICE_UNKNOWN},
    [ADVICE_SOFT_OFFLINE] = {.kind = ADVICE_UNKNOWN},
};

enum advice_kind advice_kind(int advice)
{
    if ((unsigned)advice >= COUNT_OF(advices) ||
        (advice && fault_point(guest.faults, "unknown-advice") == (unsigned)advice))
        return ADVICE_UNKNOWN;
    return advices[advice].kind;
}

long advice_give(const struct call *call)
{
    const struct advice *advice = &advices[(int)call->arguments[2]];
    return advice->give(call, advice);
}
