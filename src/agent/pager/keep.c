#include "agent/pager/keep.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/core/fault_queue.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/unmanaged.h"
#include "agent/memory/events.h"
#include "agent/memory/layout.h"
#include "agent/memory/ranges.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "agent/pager/errands.h"
#include "agent/pager/home.h"
#include "base/clock.h"

#define QUIET_NS SECONDS(3)
#define WARN_EVERY_NS SECONDS(60)

static struct {
    unsigned range_keepers, keepers_of_all;
    const char *reason_for_all;
    uint64_t warned_ns;
    struct region leaving;
} state;

void keep_begin_range(uintptr_t start, uintptr_t end)
{
    state.range_keepers++;
    regions_change(start, end, REGION_HELD, 0);
}

void keep_begin_everything(const char *reason)
{
    state.keepers_of_all++;
    state.reason_for_all = reason;
    regions_flag_new_ones(REGION_HELD);
    regions_change(0, ADDRESS_LIMIT, REGION_HELD, 0);
}

long keep_gather(uintptr_t start, uintptr_t end, const char *reason)
{
    if (!uffd_is_open())
        return 0;
    bool is_home = true;
    FOR_EACH_PIECE (piece, start, end) {
        regions_change(piece.start, piece.end, REGION_HELD, 0); /* it may have moved here */
        is_home = is_home && home_gather(piece.start, piece.end);
    }
    if (!is_home && errand_age_ns() > QUIET_NS &&
        (!state.warned_ns || clock_now() - state.warned_ns > WARN_EVERY_NS)) {
        state.warned_ns = clock_now();
        SAY("warning: ", guest.name, " waits for its remote pages to come back: ", reason);
    }
    return is_home ? 0 : ERRAND_AGAIN;
}

long keep_range(const struct call *call)
{
    uintptr_t start = (uintptr_t)call->arguments[0], end = (uintptr_t)call->arguments[1];
    if (errand_is_new())
        keep_begin_range(start, end);
    return keep_gather(start, end, (const char *)call->arguments[2]);
}

long keep_everything(const struct call *call)
{
    const char *reason = (const char *)call->arguments[0];
    if (errand_is_new())
        keep_begin_everything(reason);
    return keep_gather(0, ADDRESS_LIMIT, reason);
}

static long release(unsigned *keepers)
{
    *keepers -= *keepers > 0;
    if (state.keepers_of_all == 0)
        regions_flag_new_ones(0);
    if (state.keepers_of_all + state.range_keepers == 0)
        regions_change(0, ADDRESS_LIMIT, 0, REGION_HELD);
    return 0;
}

long keep_release_range(const struct call *unused)
{
    (void)unused;
    return release(&state.range_keepers);
}

long keep_release_everything(const struct call *unused)
{
    (void)unused;
    return release(&state.keepers_of_all);
}

/* Their threads are awake, and the range may soon be another userfaultfd's. */
static bool is_in_leaving_range(struct fault *fault)
{
    return state.leaving.start <= fault->address && fault->address < state.leaving.end;
}

long keep_give_back(const struct call *call)
{
    const long *a = call->arguments;
    if (uffd_is_open())
        events_settle();
    if (keep_range(call) == ERRAND_AGAIN)
        return ERRAND_AGAIN;
    long result = 0;
    FOR_EACH_PIECE (piece, (uintptr_t)a[0], (uintptr_t)a[1]) {
        if (!range_give_back(&piece)) {
            result = -ENOMEM;
            continue;
        }
        state.leaving = piece;
        fault_queue_drain(is_in_leaving_range);
        unmanaged_add(piece, (const char *)a[2], a[3]);
    }
    release(&state.range_keepers);
    return result;
}

long keep_take_back(const struct call *call)
{
    const long *a = call->arguments;
    for (struct region piece; unmanaged_take_returning((uintptr_t)a[0], (uintptr_t)a[1], &piece);)
        range_take_back(&piece);
    return 0;
}

long keep_count_unmanaged(const struct call *call)
{
    const long *a = call->arguments;
    struct region range = {(uintptr_t)a[0], (uintptr_t)a[1], 0};
    if (a[2])
        unmanaged_add(range, (const char *)a[2], false);
    else
        unmanaged_remove(range.start, range.end);
    return 0;
}

void keep_publish(void)
{
    const char *reason = state.keepers_of_all ? state.reason_for_all : layout_reason_for_lock();
    link_publish_unmanaged(unmanaged_bytes() + (reason ? regions_bytes() : 0),
                           reason ? reason : unmanaged_reason());
}
