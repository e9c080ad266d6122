#include "agent/pager/faults.h"

#include <errno.h>

#include "agent/agent.h"
#include "agent/core/allowance.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"
#include "agent/memory/place.h"
#include "agent/os/uffd.h"
#include "agent/pager/evict.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"
#include "base/clock.h"

static struct fault queue[1024];
static size_t queued;

void faults_add(const struct uffd_msg *message)
{
    uintptr_t address = page_floor(message->arg.pagefault.address);
    if (queued == COUNT_OF(queue)) {
        uffd_wake(address, PAGE_BYTES); /* it will fault again */
        return;
    }
    count_stat(STAT_FAULTS, 1);
    queue[queued++] = (struct fault){
        .address = address,
        .read_ns = agent.now_ns,
        .thread = message->arg.pagefault.feat.ptid,
        .is_write = message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE,
    };
}

static bool serve_poisoned(uintptr_t address)
{
    long result = uffd_poison(address);
    uffd_wake(address, PAGE_BYTES);
    return result != -EAGAIN;
}

/* Goes by the page's state alone, since the fault may be older than the last change. */
static bool serve(const struct fault *fault)
{
    const struct page *page = table_find(fault->address);
    switch (page ? page->state : PAGE_UNTOUCHED) {
    case PAGE_LOCAL:
        return place_zeros_if_missing(fault->address);
    case PAGE_PARKED:
        evict_note_quick_return(table_find(fault->address));
        return parking_return(fault->address);
    case PAGE_LEAVING:
        evict_note_quick_return(table_find(fault->address));
        return flight_return_page(fault->address);
    case PAGE_REMOTE:
        return frames_rejoin(fault) || (!allowance_says_wait() && fetch(fault));
    case PAGE_FETCHING:
        return true; /* the page's arrival wakes every thread that waits for it */
    case PAGE_SHARED:
    case PAGE_HOLLOW:
        return frames_serve(fault);
    case PAGE_POISONED:
        return serve_poisoned(fault->address);
    default:
        return !allowance_says_wait() && place_zeros(fault->address, fault->is_write);
    }
}

void faults_serve(void)
{
    size_t kept = 0;
    for (size_t i = 0; i < queued; i++) { /* serving may queue more */
        struct fault fault = queue[i];
        if (!serve(&fault)) {
            queue[kept++] = fault;
            continue;
        }
        evict_protect(fault.address);
        count_stat(STAT_STALL_NS, now_ns() - fault.read_ns);
    }
    queued = kept;
}

bool faults_are_waiting(void)
{
    return queued > 0;
}

void faults_forget(void)
{
    queued = 0;
}

void faults_note_latency(uint64_t since_ns)
{
    uint64_t waited_ns = now_ns() - since_ns;
    size_t bucket = 0;
    while (bucket < LATENCY_BUCKETS - 1 && waited_ns > MICROSECONDS(1) << bucket)
        bucket++;
    stat_add(&agent.channel->stats.latency_counts[bucket], 1);
    stat_add(&agent.channel->stats.latency_sum_ns, waited_ns);
}
