#include "agent/core/victims.h"

#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"

#define LEAVES_PER_STEP 64

static struct {
    uintptr_t hand;
    unsigned idle_laps;
    uintptr_t spared[16];
    size_t next_spared;
} state;

void victims_spare(uintptr_t address)
{
    state.spared[state.next_spared++ % COUNT_OF(state.spared)] = address;
}

static bool is_spared(uintptr_t address)
{
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(state.spared); i++)
        found |= state.spared[i] == address;
    return found;
}

static size_t pick_in_leaf(struct leaf *leaf, uintptr_t *victims, size_t wanted)
{
    size_t count = 0;
    uintptr_t end = leaf->base + LEAF_BYTES;
    FOR_EACH_PIECE (piece, max_u64(state.hand, leaf->base), end) {
        if ((piece.flags & REGION_UNEVICTABLE) || leaf->local == 0 || leaf->pinned_huge)
            continue;
        for (uintptr_t address = piece.start; address < piece.end; address += PAGE_BYTES) {
            struct page *page = &leaf->pages[leaf_index(address)];
            if (page->state != PAGE_LOCAL || policy_spares(page) || is_spared(address))
                continue;
            victims[count++] = address;
            if (count == wanted && address + PAGE_BYTES < end) {
                state.hand = address + PAGE_BYTES;
                return count;
            }
        }
    }
    state.hand = end;
    leaf->visited_ns = clock_now();
    return count;
}

size_t victims_pick(uintptr_t *victims, size_t wanted)
{
    size_t count = 0;
    for (int visits = 0; visits < LEAVES_PER_STEP && count < wanted; visits++) {
        struct leaf *leaf = table_next_leaf(state.hand);
        if (!leaf) {
            state.hand = 0;
            state.idle_laps++;
            break; /* going on could pick a page twice */
        }
        count += pick_in_leaf(leaf, victims + count, wanted - count);
    }
    return count;
}

uint64_t victims_next_since_ns(void)
{
    const struct leaf *leaf = table_next_leaf(state.hand);
    for (int visits = 0; visits < LEAVES_PER_STEP && (!leaf || leaf->local == 0); visits++)
        leaf = table_next_leaf(leaf ? leaf->base + LEAF_BYTES : 0);
    return leaf && leaf->local > 0 ? leaf->visited_ns : 0;
}

void victims_note_progress(void)
{
    state.idle_laps = 0;
}

bool victims_have_run_out(void)
{
    if (state.idle_laps <= MAX_LIFE + 2)
        return false;
    state.idle_laps = 0;
    return true;
}
