#include "agent/memory/events.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/client/stats.h"
#include "agent/core/fault_queue.h"
#include "agent/memory/ranges.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/inputs.h"
#include "agent/os/say.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "base/clock.h"
#include "base/syscall.h"

static struct {
    const struct call *call; /* what the mover is doing */
    long result;
    bool splicing;
    bool target_unmapped, source_unmapped, target_replaced;
    bool saw_raw_calls;
    uintptr_t movers_fault;
    bool (*serve_mover)(uintptr_t address);
} state;

static bool is_within(uintptr_t address, long start, long bytes)
{
    return address - (uintptr_t)start < page_ceiling((uintptr_t)bytes);
}

/* An event does not name its thread. A raw call within the range of the mover's is applied all the
 * same; it only goes unnoticed that the program makes such calls. */
static bool comes_from_mover(uintptr_t address)
{
    if (!state.call || state.splicing)
        return false;
    const long *a = state.call->arguments;
    return state.call->number == SYS_brk || is_within(address, a[0], a[1]) ||
           (state.call->number == SYS_mremap && is_within(address, a[4], a[2]));
}

static bool first_match(bool *seen, const struct uffd_msg *event, long start, long bytes)
{
    if (*seen || event->arg.remove.start != (uint64_t)start ||
        event->arg.remove.end != (uint64_t)(start + bytes))
        return false;
    return *seen = true;
}

/* A splice raises one REMAP and two UNMAPs, which must not end the pages that it replaces. Only the
 * first of each is taken to be ours, so a raw munmap of the very same range is still applied. */
static bool belongs_to_splice(const struct uffd_msg *event)
{
    if (!state.splicing || !state.call)
        return false;
    const long *a = state.call->arguments;
    if (event->event == UFFD_EVENT_REMAP)
        return event->arg.remap.from == (uint64_t)a[0];
    return event->event == UFFD_EVENT_UNMAP &&
           (first_match(&state.source_unmapped, event, a[0], a[1]) ||
            first_match(&state.target_unmapped, event, a[4], a[1]));
}

static bool lands_on_splice(const struct uffd_msg *remap)
{
    if (!state.splicing || !state.call)
        return false;
    uint64_t start = (uint64_t)state.call->arguments[4], to = remap->arg.remap.to;
    return to < start + (uint64_t)state.call->arguments[1] && start < to + remap->arg.remap.len;
}

static void apply(const struct uffd_msg *event)
{
    if (belongs_to_splice(event))
        return;
    if (event->event == UFFD_EVENT_REMAP) {
        state.saw_raw_calls |= !comes_from_mover(event->arg.remap.from);
        state.target_replaced |= lands_on_splice(event);
        range_moved(event->arg.remap.from, event->arg.remap.to, event->arg.remap.len);
        return;
    }
    state.saw_raw_calls |= !comes_from_mover(event->arg.remove.start);
    if (event->event == UFFD_EVENT_UNMAP)
        range_unmapped(event->arg.remove.start, event->arg.remove.end);
    else if (event->event == UFFD_EVENT_REMOVE)
        range_discarded(event->arg.remove.start, event->arg.remove.end);
}

static void queue_fault(const struct uffd_msg *message)
{
    struct fault fault = {
        .address = page_floor(message->arg.pagefault.address),
        .read_ns = clock_now(),
        .counted_ns = clock_now(),
        .thread = message->arg.pagefault.feat.ptid,
        .is_write = message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE,
        .hit_protection = message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP,
    };
    if (fault_queue_add(&fault))
        count_stat(STAT_FAULTS, 1);
    else
        uffd_wake(fault.address, PAGE_BYTES); /* it will fault again */
}

bool events_read(void)
{
    static struct uffd_msg messages[32];
    size_t count = uffd_read(messages, COUNT_OF(messages));
    for (size_t i = 0; i < count; i++) {
        const struct uffd_msg *message = &messages[i];
        if (message->event != UFFD_EVENT_PAGEFAULT)
            apply(message);
        else if (message->arg.pagefault.feat.ptid == mover.id)
            state.movers_fault = page_floor(message->arg.pagefault.address);
        else
            queue_fault(message);
    }
    return count > 0;
}

void events_settle(void)
{
    while (uffd_layout_is_changing())
        if (inputs_wait_for(uffd_descriptor(), -1,
                            MICROSECONDS(20))) /* nothing signals the end of a change */
            events_read();
}

/* Whether there is something to read. */
static bool wait_for_workers(int uffd, uint64_t patience_ns)
{
    unsigned ready = inputs_wait_for(uffd, workers_bell(), patience_ns);
    if (ready & 2)
        workers_clear_bell();
    return ready & 1;
}

void events_await_mover(void)
{
    while (atomic_load(&mover.busy))
        wait_for_workers(-1, SECONDS(1));
}

void events_await_job(void (*job)(void))
{
    events_await_mover();
    worker_give(&mover, job);
    while (atomic_load(&mover.busy)) {
        if (wait_for_workers(uffd_descriptor(), state.movers_fault ? MILLISECONDS(1) : SECONDS(1)))
            events_read();
        if (state.movers_fault && state.serve_mover(state.movers_fault))
            state.movers_fault = 0;
    }
    state.movers_fault = 0;
}

static void make_call(void)
{
    state.result = call_directly(state.call);
}

long events_call(const struct call *call)
{
    if (!uffd_is_open())
        return call_directly(call);
    state.call = call;
    events_await_job(make_call);
    state.call = NULL;
    return state.result;
}

/* With a change unread, the target may no longer be what the tables say. */
static void make_call_if_settled(void)
{
    state.result = uffd_layout_is_changing() ? -EAGAIN : call_directly(state.call);
}

long events_splice(uintptr_t from, uintptr_t to, size_t bytes)
{
    const struct call call = {
        SYS_mremap,
        {(long)from, (long)bytes, (long)bytes, MREMAP_MAYMOVE | MREMAP_FIXED, (long)to}};
    state.call = &call;
    state.splicing = true;
    state.target_unmapped = state.source_unmapped = state.target_replaced = false;
    events_await_job(make_call_if_settled);
    if (!sys_failed(state.result))
        events_settle(); /* a raw call that came just before ours may be slow to report */
    state.splicing = false;
    state.call = NULL;
    /* A splice that worked has unmapped its target, and one that failed has not. Otherwise a raw
     * munmap came between the check and the call, and we may have mapped over a stranger. After a
     * raw mremap, that would be over the very pages that it has brought. */
    if (sys_failed(state.result) == state.target_unmapped ||
        (!sys_failed(state.result) && state.target_replaced))
        die("the program unmapped memory without libc while its sharing was being changed; "
            "run it with --no-share",
            0);
    return sys_failed(state.result) ? state.result : 0;
}

void events_serve_mover_with(bool (*serve)(uintptr_t address))
{
    state.serve_mover = serve;
}

bool events_saw_raw_calls(void)
{
    return state.saw_raw_calls;
}

void events_note_raw_call(void)
{
    state.saw_raw_calls = true;
}
