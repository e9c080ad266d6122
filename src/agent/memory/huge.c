#include "agent/memory/huge.h"

#include <errno.h>

#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/inherited.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "base/clock.h"

#define CALM_NS SECONDS(5) /* a leaf that the hand has met since then may be split again soon */
#define JOIN_PAUSE_NS MILLISECONDS(10)
#define SEARCH_PAUSE_NS SECONDS(2)
#define LEAVES_PER_SEARCH 4096

static struct {
    uintptr_t cursor;
    uint64_t due_ns;
    uintptr_t joining; /* these are the scanner's, while it is busy */
    long result;
} state;

static bool has_clean_page(const struct leaf *leaf)
{
    for (size_t i = 0; i < LEAF_PAGES; i++)
        if (leaf->pages[i].is_clean)
            return true;
    return false;
}

bool huge_is_possible(uintptr_t address)
{
    const struct leaf *leaf = table_leaf(address);
    return leaf && leaf->was_full && leaf->local == LEAF_PAGES &&
           (regions_at(address).flags & REGION_EVER_HUGE) && !has_clean_page(leaf);
}

/* MADV_COLLAPSE succeeds at once on a huge page, and gives up on small ones that are protected. */
static bool may_still_be_huge(uintptr_t base)
{
    if (uffd_spans_mappings(base, LEAF_PAGES))
        return false;
    bool is_huge = uffd_write_protect(base, LEAF_PAGES, true) == -EAGAIN ||
                   os_advise(base, LEAF_BYTES, ADVICE_COLLAPSE) == 0;
    uffd_write_protect(base, LEAF_PAGES, false); /* if this fails, each page's next write does it */
    return is_huge;
}

bool huge_split(uintptr_t address)
{
    uintptr_t base = leaf_start(address);
    if (huge_is_possible(address) && inherited_pages_are_likely())
        inherited_make_own(&base, 1);
    if (!huge_is_possible(address))
        return true;
    table_leaf(base)->may_be_small = true;
    os_advise(page_floor(address), PAGE_BYTES, MADV_COLD); /* on a part, it splits the whole */
    if (!may_still_be_huge(base))
        return true;
    count_stat(STAT_PINNED_SKIPS, LEAF_PAGES);
    return false;
}

void huge_split_edges(uintptr_t start, uintptr_t end)
{
    const uintptr_t edges[] = {start, end};
    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        if (edges[i] == leaf_start(edges[i]) ||
            (i == 1 && leaf_start(end) < start && start != leaf_start(start)))
            continue;
        bool split = false;
        for (int attempt = 0; attempt < 3 && !split; attempt++) {
            events_settle();
            split = huge_split(edges[i]);
        }
        if (!split)
            table_leaf(edges[i])->pinned_huge = true;
    }
}

static bool is_worth_joining(const struct leaf *leaf)
{
    if (!leaf->may_be_small || leaf->local < LEAF_PAGES || leaf->unshared ||
        clock_now() - leaf->visited_ns < CALM_NS)
        return false;
    struct region region = regions_at(leaf->base);
    return (region.flags & (REGION_HUGE | REGION_UNEVICTABLE)) == REGION_HUGE &&
           region.end >= leaf->base + LEAF_BYTES;
}

/* The kernel refuses if a page is held, or has gone meanwhile: it never fills a hole of ours. */
static void join(void)
{
    state.result = os_advise(state.joining, LEAF_BYTES, ADVICE_COLLAPSE);
}

static void start_joining(struct leaf *leaf)
{
    for (size_t i = 0; i < LEAF_PAGES; i++)
        leaf->pages[i].is_clean = false;
    if (uffd_write_protect(leaf->base, LEAF_PAGES, false) < 0)
        return;
    leaf->may_be_small = false;
    state.joining = leaf->base;
    worker_give(&scanner, join);
}

uint64_t huge_rejoin(void)
{
    if (clock_now() < state.due_ns)
        return state.due_ns;
    if (scanner.busy)
        return UINT64_MAX;
    state.due_ns = clock_now() + SEARCH_PAUSE_NS;
    struct leaf *failed =
        state.result && state.result != -EINVAL ? table_leaf(state.joining) : NULL;
    state.result = 0;
    if (failed)
        failed->may_be_small = true;
    if (failed || table_totals.pages[PAGE_LOCAL] < LEAF_PAGES ||
        !allowance_could_hold(allowance_resident() + 2 * LEAF_PAGES))
        return state.due_ns;
    const struct leaf *first = NULL;
    for (int visits = 0; visits < LEAVES_PER_SEARCH; visits++) {
        struct leaf *leaf = table_next_leaf_round(&state.cursor);
        if (leaf == first)
            break;
        first = first ? first : leaf;
        if (is_worth_joining(leaf)) {
            start_joining(leaf);
            state.due_ns = clock_now() + JOIN_PAUSE_NS;
            break;
        }
    }
    return state.due_ns;
}
