#include "agent/core/victims.h"

#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"

#define BLOCKS_PER_STEP 256
#define MOST_LAPS 9 /* each ages pages twice as fast as the last */
#define SWEPT_ROOM 1024
#define SWEEP_LAG 128 /* pages that the sweep may not have reached yet */
#define TURNOVER_PARTS 8

static struct {
    uintptr_t hand;
    unsigned laps;
    uintptr_t spared[16];
    size_t next_spared;
    uintptr_t swept[SWEPT_ROOM];
    uint64_t oldest_swept, next_swept;
    uint64_t part_began_ns[TURNOVER_PARTS];
    size_t oldest_part;
    uint64_t picked_in_part;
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

void victims_note_swept(uintptr_t address)
{
    table_find(address)->age = SWEPT_AGE;
    state.swept[state.next_swept++ % SWEPT_ROOM] = address;
    state.oldest_swept = max_u64(state.oldest_swept, excess_u64(state.next_swept, SWEPT_ROOM));
}

static size_t pick_swept(uintptr_t *victims, size_t wanted)
{
    size_t count = 0;
    uint64_t lag = min_u64(SWEEP_LAG, allowance_pages() / 4);
    while (count < wanted && state.oldest_swept + lag < state.next_swept) {
        uintptr_t address = state.swept[state.oldest_swept++ % SWEPT_ROOM];
        const struct page *page = table_find(address);
        if (page_is(page, PAGE_LOCAL) && page->age == SWEPT_AGE &&
            !(regions_at(address).flags & REGION_UNEVICTABLE) && !table_leaf(address)->pinned_huge)
            victims[count++] = address;
    }
    return count;
}

static bool survives(enum policy policy, struct page *page, float block_rate)
{
    if (page->age >= 0 && (policy != POLICY_ADAPTIVE || !policy_spares(page, block_rate)))
        return false;
    int aged = page->age + (1 << excess_u64(state.laps, 1));
    page->age = (int8_t)(aged < LONGEST_LIFE ? aged : LONGEST_LIFE);
    return true;
}

/* From the hand to the end of its block. */
static size_t pick_in_block(enum policy policy, struct leaf *leaf, uintptr_t *victims,
                            size_t wanted)
{
    size_t count = 0, block = leaf_index(state.hand) / BLOCK_PAGES;
    uintptr_t end = leaf->base + (block + 1) * BLOCK_PAGES * PAGE_BYTES;
    float rate = policy == POLICY_ADAPTIVE ? policy_visit_block(leaf, block) : 0;
    FOR_EACH_PIECE (piece, state.hand, end) {
        if (piece.flags & REGION_UNEVICTABLE)
            continue;
        for (uintptr_t address = piece.start; address < piece.end; address += PAGE_BYTES) {
            struct page *page = &leaf->pages[leaf_index(address)];
            if (page->state != PAGE_LOCAL || survives(policy, page, rate) || is_spared(address))
                continue;
            victims[count++] = address;
            if (count == wanted) {
                state.hand = address + PAGE_BYTES;
                return count;
            }
        }
    }
    state.hand = end;
    return count;
}

static size_t pick_by_hand(enum policy policy, uintptr_t *victims, size_t wanted)
{
    size_t count = 0;
    for (int visits = 0; visits < BLOCKS_PER_STEP && count < wanted; visits++) {
        struct leaf *leaf = table_next_leaf(state.hand);
        if (!leaf) {
            state.hand = 0;
            state.laps += state.laps < MOST_LAPS;
            break; /* going on could pick a page twice */
        }
        state.hand = max_u64(state.hand, leaf->base);
        leaf->visited_ns = clock_now();
        if (leaf->local == 0 || leaf->pinned_huge)
            state.hand = leaf->base + LEAF_BYTES;
        else
            count += pick_in_block(policy, leaf, victims + count, wanted - count);
    }
    return count;
}

size_t victims_pick(enum policy policy, uintptr_t *victims, size_t wanted)
{
    size_t count = pick_swept(victims, wanted);
    if (count > 0)
        return count;
    count = pick_by_hand(policy, victims, wanted);
    state.picked_in_part += count;
    if (state.picked_in_part > table_totals.pages[PAGE_LOCAL] / TURNOVER_PARTS) {
        state.picked_in_part = 0;
        state.part_began_ns[state.oldest_part++ % TURNOVER_PARTS] = clock_now();
    }
    return count;
}

uint64_t victims_since_ns(void)
{
    if (table_totals.pages[PAGE_LOCAL] == 0 || !state.part_began_ns[0])
        for (size_t i = 0; i < TURNOVER_PARTS; i++)
            state.part_began_ns[i] = clock_now();
    return state.part_began_ns[state.oldest_part % TURNOVER_PARTS];
}

void victims_begin_batch(void)
{
    state.laps = 0;
}

bool victims_have_run_out(void)
{
    return state.laps == MOST_LAPS;
}
