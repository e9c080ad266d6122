#include "agent/pager/snapshot.h"

#include <errno.h>

#include "agent/client/clone.h"
#include "agent/client/requests.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/memory/events.h"
#include "agent/memory/place.h"
#include "agent/memory/ranges.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/descriptors.h"
#include "agent/os/mappings.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "base/clock.h"

#define STACK_BELOW KIB(16)
#define STACK_ABOVE KIB(8)
#define FIRST_PATIENCE_NS                                                                          \
    MILLISECONDS(2)                     /* for each answer of the host's; faults wait meanwhile    \
                                         */
#define LONGEST_TRY_NS MILLISECONDS(50) /* the caller's signals wait meanwhile */
#define ABANDONED_NS SECONDS(1)

static struct {
    _Atomic uint32_t frozen;
    bool is_still;
    long token;
    uint64_t asked_ns;
    unsigned bare_forks;
} state;

long snapshot_is_needed(const struct call *unused)
{
    (void)unused;
    bool is_needed = !guest.is_qemu;
    FOR_EACH_PIECE (region, 0, is_needed ? 0 : ADDRESS_LIMIT)
        is_needed |= !(region.flags & REGION_DONTFORK);
    return is_needed;
}

void snapshot_stop_holding_still(void)
{
    clone_end_in_parent();
    staging_pause(false);
    state.is_still = false;
}

/* The thread that asked may have left through a signal handler. */
static void stop_if_abandoned(void)
{
    if (state.is_still && clock_now() - state.asked_ns > ABANDONED_NS)
        snapshot_stop_holding_still();
}

static long hold_still(const struct call *unused)
{
    (void)unused;
    errands_add_chore(stop_if_abandoned);
    staging_pause(true);
    state.token += !state.is_still;
    state.is_still = true;
    state.asked_ns = clock_now();
    return state.token;
}

bool snapshot_is_still(long token)
{
    return state.is_still && token == state.token;
}

static void populate_around(const void *address)
{
    uintptr_t start = page_floor((uintptr_t)address) - STACK_BELOW;
    for (uintptr_t at = start; address && at < start + STACK_BELOW + STACK_ABOVE; at += PAGE_BYTES)
        if (regions_may_overlap(at, at + PAGE_BYTES, 0))
            os_advise(at, PAGE_BYTES, MADV_POPULATE_WRITE);
}

long snapshot_keep_stack_local(void *other_stack)
{
    long token = errand_run(hold_still, NULL);
    populate_around(__builtin_frame_address(0));
    populate_around(__builtin_thread_pointer());
    populate_around(&errno);
    populate_around(other_stack);
    return token;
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

/* A mapping that a raw call has just put in a region's place must stay inheritable. */
static void stop_inheritance(void)
{
    while (state.bare_forks == 0) {
        events_settle();
        ranges_set_inheritable(false);
        if (!uffd_layout_is_changing())
            return;
        ranges_set_inheritable(true);
    }
}

static void stand_still(void)
{
    futex_wait(&state.frozen, true);
    clock_refresh();
    stop_inheritance();
    snapshot_stop_holding_still();
}

long snapshot_freeze(const struct call *call)
{
    if (!snapshot_is_still(call->arguments[3]))
        return -EINPROGRESS;
    state.asked_ns = clock_now();
    events_settle();
    return_leaving_pages();
    long result = clone_advance(errand_is_new() ? FIRST_PATIENCE_NS : 0);
    if (result == -EINPROGRESS)
        return errand_age_ns() < LONGEST_TRY_NS ? ERRAND_AGAIN : result;
    if (result < 0) {
        snapshot_stop_holding_still();
        return result;
    }
    int end = parcel_borrow(call->arguments);
    clone_bequeath(end);
    descriptor_close(end);
    events_settle();
    if (events_saw_raw_calls())
        ranges_reread();
    ranges_set_inheritable(true);
    staging_note_fork();
    state.frozen = true;
    errand_then(stand_still);
    return 0;
}

void snapshot_thaw(void)
{
    futex_set(&state.frozen, false);
}

void snapshot_begin_child(void)
{
    state.frozen = state.is_still = false;
    state.bare_forks = 0;
    staging_pause(false);
}

long snapshot_begin_bare(const struct call *call)
{
    if (keep_everything(call) == ERRAND_AGAIN)
        return ERRAND_AGAIN;
    state.bare_forks++;
    ranges_set_inheritable(true);
    staging_note_fork();
    return 0;
}

long snapshot_end_bare(const struct call *call)
{
    state.bare_forks--;
    stop_inheritance();
    return keep_release_everything(call);
}
