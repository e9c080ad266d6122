#include "agent/core/scan_schedule.h"

#include "agent/os/clock.h"

#define RETURN_LOOK_NS SECONDS(20)
#define SEARCH_PAUSE_NS MILLISECONDS(100)

static struct {
    uintptr_t cursor;
    uint64_t search_ns;
} state;

void schedule_scan(struct leaf *leaf, uint64_t delay_ns)
{
    leaf->scan_due_ns = clock_now() + delay_ns;
    state.search_ns = min_u64(state.search_ns, leaf->scan_due_ns);
}

void schedule_scan_after_first_touch(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    if (leaf && (!leaf->scan_due_ns || leaf->scan_round == 0))
        schedule_scan(leaf, FIRST_LOOK_NS);
}

void schedule_scan_after_return(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    if (!leaf->scan_due_ns)
        schedule_scan(leaf, RETURN_LOOK_NS);
}

struct leaf *schedule_find_due_leaf(void)
{
    uint64_t soonest_ns = UINT64_MAX;
    struct leaf *first = table_next_leaf_round(&state.cursor);
    for (struct leaf *leaf = first; leaf;) {
        if (leaf->local == 0)
            leaf->scan_due_ns = 0;
        if (leaf->scan_due_ns && leaf->scan_due_ns <= clock_now())
            return leaf;
        if (leaf->scan_due_ns)
            soonest_ns = min_u64(soonest_ns, leaf->scan_due_ns);
        leaf = table_next_leaf_round(&state.cursor);
        leaf = leaf == first ? NULL : leaf;
    }
    state.search_ns = max_u64(soonest_ns, clock_now() + SEARCH_PAUSE_NS);
    return NULL;
}

uint64_t schedule_next_search_ns(void)
{
    return state.search_ns;
}

void schedule_start(void)
{
    state.search_ns = clock_now() + FIRST_LOOK_NS;
}
