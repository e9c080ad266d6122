#include "agent/pager/faults.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/fault_queue.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/streams.h"
#include "agent/core/table.h"
#include "agent/core/victims.h"
#include "agent/memory/clean.h"
#include "agent/memory/events.h"
#include "agent/memory/place.h"
#include "agent/memory/staging.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "agent/pager/evict.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"

static bool needs_retry;

static bool serve_poisoned(uintptr_t address)
{
    long result = uffd_poison(address);
    uffd_wake(address, PAGE_BYTES);
    return result != -EAGAIN;
}

bool faults_turn_back(uintptr_t address)
{
    enum page_state state = table_find(address)->state;
    return state == PAGE_STAGED   ? staging_return(address)
           : state == PAGE_PARKED ? place_parked_page(address)
                                  : place_leaving_page(address);
}

static bool serve_blank(const struct fault *fault)
{
    uintptr_t address = fault->address;
    if (fault->hit_protection) /* a raw MADV_FREE has left the page where it was */
        return clean_allow_writes(address);
    size_t placed = 0;
    if (evict_says_wait() || !place_zeros(address, fault->is_write, &placed))
        return false;
    if (!fault->is_write && streams_note_fault(fault, 1).is_sweep &&
        link_policy() == POLICY_ADAPTIVE)
        for (size_t i = 0; i < placed; i++)
            victims_note_swept(address + i * PAGE_BYTES);
    if (placed > 0 && !regions_cover(address, address + PAGE_BYTES)) {
        events_note_raw_call(); /* an mremap has grown a mapping of ours */
        regions_add(address, address + PAGE_BYTES,
                    regions_at(address - PAGE_BYTES).flags & ~(unsigned)REGION_FROZEN);
    }
    return true;
}

static bool serve_remote(const struct fault *fault)
{
    return frames_rejoin(fault) || (!evict_says_wait() && fetch(fault));
}

/* Goes by the page's state alone, since the fault may be older than the last change. True if the
 * thread has been woken, or the page has been asked for. */
static bool serve(const struct fault *fault)
{
    const struct page *page = table_find(fault->address);
    switch (page ? page->state : PAGE_UNTOUCHED) {
    case PAGE_LOCAL:
        if (fault->hit_protection)
            return clean_allow_writes(fault->address);
        return fault->is_asked_for || place_zeros_if_missing(fault->address);
    case PAGE_STAGED:
    case PAGE_PARKED:
    case PAGE_LEAVING:
        if (!faults_turn_back(fault->address))
            return false;
        policy_note_return(fault->address, REQUEST_PAGES);
        return true;
    case PAGE_REMOTE:
        return serve_remote(fault);
    case PAGE_FETCHING:
        return !fetch_leave_if_held_up(fault->address) || serve_remote(fault);
    case PAGE_SHARED:
    case PAGE_HOLLOW:
        return frames_serve(fault);
    case PAGE_POISONED:
        return serve_poisoned(fault->address);
    default:
        return serve_blank(fault);
    }
}

/* A fault stays queued for as long as its thread waits, so that the wait is seen. */
static bool serve_and_count(struct fault *fault)
{
    bool is_in_hand = serve(fault);
    fault->is_asked_for = is_in_hand && page_is(table_find(fault->address), PAGE_FETCHING);
    needs_retry |= !is_in_hand;
    uint64_t now = now_ns();
    count_stat(STAT_STALL_NS, now - fault->counted_ns);
    fault->counted_ns = now;
    if (!is_in_hand || fault->is_asked_for)
        return false;
    victims_spare(fault->address);
    return true;
}

bool faults_serve(void)
{
    needs_retry = false;
    fault_queue_drain(serve_and_count);
    return !needs_retry;
}

/* The mover touches only local pages, but a raw call may have discarded or replaced one since. */
bool faults_serve_mover(uintptr_t address)
{
    const struct page *page = table_find(address);
    if (page_is_blank(page) || page->state == PAGE_LOCAL)
        return clean_allow_writes(address) && place_zeros_if_missing(address);
    if (page->state == PAGE_STAGED || page->state == PAGE_PARKED || page->state == PAGE_LEAVING)
        return faults_turn_back(address);
    if (page->state != PAGE_REMOTE)
        die("the program remapped memory without libc while it was being evicted", 0);
    fetch_adjacent(&(struct fault){.address = address, .read_ns = now_ns(), .is_write = true}, 1);
    return page->state == PAGE_LOCAL;
}
