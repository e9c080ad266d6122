#include "agent/pager/home.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/requests.h"
#include "agent/core/allowance.h"
#include "agent/core/fault_queue.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/clean.h"
#include "agent/memory/place.h"
#include "agent/memory/splice.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/pager/faults.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"

#define PAGES_LOOKED_AT 4096 /* in one step, between faults */
#define PAUSE_NS MILLISECONDS(100)
#define READS_LEFT_FOR_FAULTS 2

static struct {
    uintptr_t cursor;
    uint64_t due_ns;
} state;

static bool may_ask(void)
{
    return requests_reading() + READS_LEFT_FOR_FAULTS < READ_REQUESTS;
}

/* Marked as for a write, so that the pages keep no protection. */
static struct fault errand_for(uintptr_t address)
{
    return (struct fault){.address = address, .read_ns = clock_now(), .is_write = true};
}

static void bring(uintptr_t address, size_t pages)
{
    struct fault fault = errand_for(address);
    enum page_state where = table_find(address)->state;
    if (where == PAGE_REMOTE)
        fetch_adjacent(&fault, pages);
    else if (where == PAGE_PARKED || where == PAGE_LEAVING || where == PAGE_STAGED)
        faults_turn_back(address);
}

bool home_gather(uintptr_t start, uintptr_t end)
{
    bool is_home = splice_private_range(start, end);
    const struct page *page;
    for (uintptr_t at = start; (page = table_next_used(&at, end)); at += PAGE_BYTES) {
        if (page->state == PAGE_REMOTE && !may_ask())
            return false;
        bring(at, (end - at) / PAGE_BYTES);
        if (page->state == PAGE_DROPPED)
            place_dropped_page(at);
        if (page->state == PAGE_LOCAL && page->is_clean)
            is_home &= clean_allow_writes(at);
        is_home &= page->state == PAGE_LOCAL || page->state == PAGE_POISONED ||
                   page->state == PAGE_UNTOUCHED;
    }
    return is_home;
}

uint64_t home_step(void)
{
    if (!link_channel()->terms.come_home || !link_is_up() || !may_ask())
        return UINT64_MAX;
    if (clock_now() < state.due_ns)
        return state.due_ns;
    for (int looked = 0; looked < PAGES_LOOKED_AT; looked++, state.cursor += PAGE_BYTES) {
        struct page *page = table_next_used(&state.cursor, ADDRESS_LIMIT);
        if (!page || (page->state == PAGE_REMOTE && allowance_room() == 0)) {
            state.cursor = page ? state.cursor : 0;
            return state.due_ns = clock_now() + PAUSE_NS;
        }
        if (page->state ==
            PAGE_LOCAL) /* its old copy may be an evicted frame, which counts as away */
            page_release_hold(page);
        if (page->state == PAGE_SHARED && !record_at(page->record)->filled) {
            struct fault fault = errand_for(state.cursor);
            state.cursor += max_u64(1, frames_ask_for_fill(&fault, REQUEST_PAGES)) * PAGE_BYTES;
            break;
        }
        if (page->state == PAGE_REMOTE || page->state == PAGE_PARKED) {
            bring(state.cursor, allowance_room());
            state.cursor += PAGE_BYTES;
            break;
        }
    }
    return 0;
}
