#include "agent/memory/events.h"

#include <errno.h>
#include <poll.h>
#include <sys/mman.h>

#include "agent/agent.h"
#include "agent/client/requests.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"
#include "agent/memory/place.h"
#include "agent/memory/ranges.h"
#include "agent/os/say.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/faults.h"
#include "agent/pager/fetch.h"
#include "base/clock.h"
#include "base/syscall.h"

static struct {
    const struct call *call; /* what the mover is doing */
    long result;
    bool splicing;
    bool target_unmapped, source_unmapped;
    uintptr_t movers_fault;
} state;

long call_directly(const struct call *call)
{
    const long *a = call->arguments;
    return raw_syscall(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

static bool is_within(uintptr_t address, long start, long bytes)
{
    return address - (uintptr_t)start < page_ceiling((uintptr_t)bytes);
}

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

static bool belongs_to_splice(const struct uffd_msg *event)
{
    if (!state.splicing)
        return false;
    const long *a = state.call->arguments;
    if (event->event == UFFD_EVENT_REMAP)
        return event->arg.remap.from == (uint64_t)a[0];
    return event->event == UFFD_EVENT_UNMAP &&
           (first_match(&state.source_unmapped, event, a[0], a[1]) ||
            first_match(&state.target_unmapped, event, a[4], a[1]));
}

static void apply(const struct uffd_msg *event)
{
    if (belongs_to_splice(event))
        return;
    if (event->event == UFFD_EVENT_REMAP) {
        agent.saw_raw_calls |= !comes_from_mover(event->arg.remap.from);
        range_moved(event->arg.remap.from, event->arg.remap.to, event->arg.remap.len);
        return;
    }
    agent.saw_raw_calls |= !comes_from_mover(event->arg.remove.start);
    if (event->event == UFFD_EVENT_UNMAP)
        range_unmapped(event->arg.remove.start, event->arg.remove.end);
    else if (event->event == UFFD_EVENT_REMOVE)
        range_discarded(event->arg.remove.start, event->arg.remove.end);
}

bool events_read(void)
{
    static struct uffd_msg messages[32];
    long length = SYS(read, uffd, messages, sizeof(messages));
    for (long i = 0; i < length / (long)sizeof(messages[0]); i++) {
        const struct uffd_msg *message = &messages[i];
        if (message->event != UFFD_EVENT_PAGEFAULT)
            apply(message);
        else if (message->arg.pagefault.feat.ptid == mover.id)
            state.movers_fault = page_floor(message->arg.pagefault.address);
        else
            faults_add(message);
    }
    return length > 0;
}

void events_settle(void)
{
    struct pollfd readable = {.fd = uffd, .events = POLLIN};
    /* Nothing signals the end of a change. */
    struct timespec pause;
    while (uffd_layout_is_changing()) {
        pause = to_timespec(MICROSECONDS(20));
        if (SYS(ppoll, &readable, 1, &pause) > 0)
            events_read();
    }
}

/* The mover touches only local pages, but a raw call may have discarded or replaced one since. */
static bool serve_mover(uintptr_t address)
{
    const struct page *page = table_find(address);
    if (page_is_blank(page) || page->state == PAGE_LOCAL)
        return place_zeros_if_missing(address);
    if (page->state == PAGE_PARKED)
        return parking_return(address);
    if (page->state == PAGE_LEAVING)
        return flight_return_page(address);
    if (page->state != PAGE_REMOTE)
        die("the program remapped memory without libc while it was being evicted", 0);
    fetch_adjacent(&(struct fault){.address = address, .read_ns = now_ns()}, 1);
    return page->state == PAGE_LOCAL;
}

void events_await_job(void (*job)(void))
{
    struct pollfd sources[] = {{uffd, POLLIN, 0}, {workers_bell(), POLLIN, 0}};
    worker_give(&mover, job);
    while (atomic_load(&mover.busy)) {
        SYS(poll, sources, COUNT_OF(sources), state.movers_fault ? 1 : -1);
        if (sources[0].revents)
            events_read();
        if (sources[1].revents)
            workers_clear_bell();
        if (state.movers_fault && serve_mover(state.movers_fault))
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
    if (!agent.running)
        return call_directly(call);
    state.call = call;
    events_await_job(make_call);
    state.call = NULL;
    return state.result;
}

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
    state.target_unmapped = state.source_unmapped = false;
    events_await_job(make_call_if_settled);
    state.splicing = false;
    state.call = NULL;
    if (sys_failed(state.result) == state.target_unmapped)
        die("the program unmapped memory without libc while its sharing was being changed; "
            "run it with --no-share",
            0);
    return sys_failed(state.result) ? state.result : 0;
}
