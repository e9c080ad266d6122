#include "agent/pager/audit.h"

#include "agent/client/holds.h"
#include "agent/client/requests.h"
#include "agent/core/guest.h"
#include "agent/core/parking.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/say.h"
#include "base/fault_points.h"

#ifdef __OPTIMIZE__
#define IS_DEBUG_BUILD false
#else
#define IS_DEBUG_BUILD true
#endif

struct tally {
    uint64_t pages[PAGE_STATES];
    uint64_t holds, unshared;
};

static bool is_staged_at(const struct page *page, uintptr_t address)
{
    enum staging_area which = page->index / STAGING_PAGES;
    size_t slot = page->index % STAGING_PAGES;
    return which == FOR_EVICTION && slot < staging_length(which) &&
           staging_at(which, slot).address == address;
}

static const char *audit_page(const struct page *page, uintptr_t address)
{
    bool needs_hold =
        page->state == PAGE_REMOTE || page->state == PAGE_FETCHING || page->state == PAGE_SHARED;
    bool may_hold =
        page->state == PAGE_LOCAL || page->state == PAGE_STAGED || page->state == PAGE_PARKED;
    if (needs_hold ? !page->hold : page->hold && !may_hold)
        return "a page's hold does not suit its state";
    if (page->hold && (!page->record || !hold_is_taken(page->hold)))
        return "a page has a hold that was released, or has no record";
    if (page->state == PAGE_STAGED && !is_staged_at(page, address))
        return "a staged page is not in its slot";
    if ((page->state == PAGE_LEAVING || page->state == PAGE_FETCHING) &&
        (!request_of(page)->active || request_item_of(page)->address != address))
        return "a page on its way is not in its request";
    return NULL;
}

static const char *audit_leaf(const struct leaf *leaf, struct tally *tally)
{
    size_t local = 0, used = 0;
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        const struct page *page = &leaf->pages[i];
        const char *problem = audit_page(page, leaf->base + i * PAGE_BYTES);
        if (problem)
            return problem;
        tally->pages[page->state]++;
        tally->holds += page->hold != 0;
        local += page->state == PAGE_LOCAL;
        used += page->state != PAGE_UNTOUCHED;
    }
    tally->unshared += leaf->unshared;
    return local == leaf->local && used == leaf->used ? NULL : "a leaf's counts are wrong";
}

static const char *audit_keepers(struct tally *tally)
{
    uint64_t travelling = 0, staged = 0, parked = 0;
    for (const struct client_request *request = requests; request < requests + CHANNEL_REQUESTS;
         request++) {
        for (uint32_t i = 0; request->active && i < request->count; i++) {
            tally->holds += request->items[i].hold != 0;
            travelling += request->verb != VERB_FILL && request->items[i].address;
        }
    }
    for (size_t slot = 0; slot < staging_length(FOR_EVICTION); slot++)
        staged += staging_at(FOR_EVICTION, slot).address != 0;
    for (size_t position = 0; position < parking_span(); position++) {
        uintptr_t address = parking_at(position).address;
        parked += address != 0;
        if (address && !page_is(table_find(address), PAGE_PARKED))
            return "the ring has a page that is not parked";
    }
    if (travelling != tally->pages[PAGE_LEAVING] + tally->pages[PAGE_FETCHING] ||
        staged != tally->pages[PAGE_STAGED] || parked != tally->pages[PAGE_PARKED])
        return "requests, staging or the ring disagree with the table";
    return NULL;
}

const char *audit(void)
{
    struct tally tally = {0};
    const char *problem = NULL;
    for (const struct leaf *leaf = table_next_leaf(0); leaf && !problem;
         leaf = table_next_leaf(leaf->base + LEAF_BYTES))
        problem = audit_leaf(leaf, &tally);
    if (problem || (problem = audit_keepers(&tally)))
        return problem;
    for (enum page_state state = PAGE_UNTOUCHED + 1; state < PAGE_STATES; state++)
        if (tally.pages[state] != table_totals.pages[state])
            return "the totals disagree with the pages' states";
    if (tally.unshared != table_totals.unshared)
        return "the count of unshared pages is wrong";
    return tally.holds == holds_count() ? NULL : "a hold has no page";
}

void audit_if_asked(void)
{
    static uint64_t calls;
    uint64_t one_in = IS_DEBUG_BUILD ? 1 : fault_point(guest.faults, "audit");
    const char *problem = one_in && ++calls % one_in == 0 ? audit() : NULL;
    if (problem) {
        SAY("the audit has failed: ", problem);
        die("the pager's tables are unsound; please report this", 0);
    }
}
