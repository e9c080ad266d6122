#include "agent/pager/stalls.h"

#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/core/fault_queue.h"
#include "agent/core/guest.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/splice.h"
#include "agent/os/clock.h"
#include "agent/os/say.h"
#include "base/clock.h"

#define REPORT_EVERY_NS MILLISECONDS(25) /* faults are looked at again as often */
#define SPEAK_AFTER_NS SECONDS(3)
#define SPEAK_AGAIN_NS SECONDS(60)

static const char *const causes[WAIT_CAUSES] = {
    [WAIT_FOR_HOST] = "its host, which is down; start `memblade host` again",
    [WAIT_FOR_PAGE] = "a remote page; `memblade stat` says why, unless the host is stopped",
    [WAIT_FOR_ROOM] = "room in the local budget; raise it with `memblade set --local`",
    [WAIT_FOR_MEMORY] = "the kernel to map a page; the machine or its cgroup may be out of memory",
    [WAIT_FOR_MAPPINGS] = "a mapping, to unshare a page; raise vm.max_map_count and `ulimit -v`",
};

static struct {
    bool is_reported;
    uint64_t quiet_until_ns;
} state;

static enum wait_cause cause_of(const struct fault *fault)
{
    const struct page *page = table_find(fault->address);
    if (page_maps_frame(page) && splice_is_failing())
        return WAIT_FOR_MAPPINGS;
    if (!page_is(page, PAGE_FETCHING) && allowance_is_exhausted() && link_is_up())
        return WAIT_FOR_ROOM;
    if (page_is(page, PAGE_FETCHING) || page_is(page, PAGE_REMOTE) || page_is(page, PAGE_SHARED))
        return link_is_up() ? WAIT_FOR_PAGE : WAIT_FOR_HOST;
    return WAIT_FOR_MEMORY;
}

uint64_t stalls_report(void)
{
    if (fault_queue_length() == 0 && !state.is_reported)
        return UINT64_MAX;
    uint64_t since_ns = 0;
    enum wait_cause longest = WAIT_NONE;
    uint32_t reads = 0;
    for (size_t i = 0; i < fault_queue_length(); i++) {
        const struct fault *fault = fault_queue_at(i);
        enum wait_cause cause = cause_of(fault);
        reads += cause == WAIT_FOR_PAGE || cause == WAIT_FOR_HOST;
        if (!since_ns || fault->read_ns < since_ns) {
            since_ns = fault->read_ns;
            longest = cause;
        }
    }
    struct condition *condition = &link_channel()->condition;
    atomic_store_explicit(&condition->waiting_for, longest, memory_order_relaxed);
    atomic_store_explicit(&condition->waiting_reads, reads, memory_order_relaxed);
    stat_set(&condition->waiting_since_ns, since_ns);
    state.is_reported = since_ns != 0;
    if (!state.is_reported)
        return UINT64_MAX;
    if (clock_now() > max_u64(since_ns + SPEAK_AFTER_NS, state.quiet_until_ns)) {
        state.quiet_until_ns = clock_now() + SPEAK_AGAIN_NS;
        SAY("warning: ", guest.name, " waits for ", causes[longest]);
    }
    return clock_now() + REPORT_EVERY_NS;
}
