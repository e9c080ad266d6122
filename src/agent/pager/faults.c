#include "agent/pager/faults.h"

#include <errno.h>

#include "agent/client/stats.h"
#include "agent/core/fault_queue.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"
#include "agent/memory/place.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "agent/pager/evict.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"
#include "base/clock.h"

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
        return place_leaving_page(fault->address);
    case PAGE_REMOTE:
        return frames_rejoin(fault) || (!evict_says_wait() && fetch(fault));
    case PAGE_FETCHING:
        return true; /* the page's arrival wakes every thread that waits for it */
    case PAGE_SHARED:
    case PAGE_HOLLOW:
        return frames_serve(fault);
    case PAGE_POISONED:
        return serve_poisoned(fault->address);
    default:
        return !evict_says_wait() && place_zeros(fault->address, fault->is_write);
    }
}

static bool serve_and_count(const struct fault *fault)
{
    if (!serve(fault))
        return false;
    evict_protect(fault->address);
    count_stat(STAT_STALL_NS, now_ns() - fault->read_ns);
    return true;
}

void faults_serve(void)
{
    fault_queue_drain(serve_and_count);
}

/* The mover touches only local pages, but a raw call may have discarded or replaced one since. */
bool faults_serve_mover(uintptr_t address)
{
    const struct page *page = table_find(address);
    if (page_is_blank(page) || page->state == PAGE_LOCAL)
        return place_zeros_if_missing(address);
    if (page->state == PAGE_PARKED)
        return parking_return(address);
    if (page->state == PAGE_LEAVING)
        return place_leaving_page(address);
    if (page->state != PAGE_REMOTE)
        die("the program remapped memory without libc while it was being evicted", 0);
    fetch_adjacent(&(struct fault){.address = address, .read_ns = now_ns()}, 1);
    return page->state == PAGE_LOCAL;
}
