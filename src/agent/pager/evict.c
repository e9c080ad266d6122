#include "agent/pager/evict.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"
#include "agent/memory/place.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/pager/sift.h"
#include "agent/pager/waiting.h"
#include "base/clock.h"

#define LEAVES_PER_STEP 64
#define REST_NS MILLISECONDS(200)

static struct {
    uintptr_t hand;
    unsigned idle_laps;
    uint64_t resting_until_ns;
    bool refused; /* the last answer: probe gently */
    uint32_t evictions;
    size_t batch, sifted; /* among the oldest parked pages */
    uintptr_t protected[16];
    size_t next_protected;
} state;

void evict_protect(uintptr_t address)
{
    state.protected[state.next_protected++ % COUNT_OF(state.protected)] = address;
}

static bool is_protected(uintptr_t address)
{
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(state.protected); i++)
        found |= state.protected[i] == address;
    return found;
}

bool evict_says_wait(void)
{
    bool is_stuck = state.refused || clock_now() < state.resting_until_ns;
    return allowance_says_wait() && link_is_up() && !staging_is_paused() && !is_stuck;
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
            if (page->state != PAGE_LOCAL || policy_spares(page) || is_protected(address))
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

static size_t pick_victims(uintptr_t *victims, size_t wanted)
{
    size_t count = 0;
    for (int visits = 0; visits < LEAVES_PER_STEP && count < wanted; visits++) {
        struct leaf *leaf = table_next_leaf(state.hand);
        if (!leaf) {
            state.hand = 0;
            state.idle_laps++;
            break; /* going on could pick a page twice */
        }
        size_t picked = pick_in_leaf(leaf, victims + count, wanted - count);
        if (picked && !staging_split_huge(leaf->base)) {
            state.hand = leaf->base + LEAF_BYTES;
            picked = 0;
        }
        count += picked;
    }
    return count;
}

static void note_eviction(struct page *page)
{
    page->evicted_at = state.evictions++;
    count_stat(STAT_EVICTIONS, 1);
    struct stats *stats = &link_channel()->stats;
    stat_add(&stats->distance_evictions, 1);
    if (stat_get(&stats->distance_evictions) <
        4 * (stat_get(&stats->values[STAT_MANAGED]) / PAGE_BYTES))
        return;
    stat_set(&stats->distance_evictions, stat_get(&stats->distance_evictions) / 2);
    for (size_t i = 0; i < DISTANCE_BUCKETS; i++)
        stat_set(&stats->distance_counts[i], stat_get(&stats->distance_counts[i]) / 2);
}

void evict_note_refault(struct page *page, uint32_t evicted_at, bool wanted)
{
    uint32_t distance = state.evictions - evicted_at;
    stat_add(&link_channel()->stats.distance_counts[distance_bucket(distance)], 1);
    if (wanted)
        policy_note_refault(link_policy(), page, distance, allowance_resident());
    else
        page->life = 0;
}

static void park_victims(size_t wanted)
{
    uintptr_t victims[REQUEST_PAGES];
    bool is_clock = link_policy() == POLICY_CLOCK;
    uint64_t start_ns = now_ns();
    size_t count = 0;
    if (is_clock) {
        count = pick_victims(victims, min_u64(REQUEST_PAGES, parking_vacancies()));
        parking_add(victims, count);
        if (count > 0 && parking_vacancies() > 0 && allowance_room() > 0)
            wanted = 0;
    } else if (parking_span() == 0) {
        count = pick_victims(victims, wanted);
    }
    count_stat(STAT_VICTIM_SELECTION_NS, now_ns() - start_ns);
    if (!is_clock && count > 0)
        parking_add_briefly(victims, count);
    state.batch = min_u64(wanted, parking_span());
    state.sifted = 0;
}

static bool begin_batch(void)
{
    uint64_t surplus = allowance_surplus();
    size_t wanted = min_u64(REQUEST_PAGES, allowance_pages() / 16 + 1);
    state.refused &= surplus > 0;
    if (surplus < wanted || (state.refused && requests_are_storing()))
        return false;
    park_victims(wanted);
    if (state.batch > 0) {
        state.idle_laps = 0;
        return true;
    }
    parking_drop_oldest(0);
    if (state.idle_laps > MAX_LIFE + 2) {
        state.idle_laps = 0;
        state.resting_until_ns = clock_now() + REST_NS;
    }
    return true;
}

static bool send_batch(void)
{
    struct client_request *request = request_prepare(VERB_STORE);
    if (!request)
        return false;
    for (size_t i = 0; i < state.batch; i++) {
        const struct parked *parked = parking_at(i);
        if (parked->address)
            request_carry(request, parked->address, parked->bytes, hold_create());
    }
    if (request->count > 0)
        request_send(request);
    parking_drop_oldest(state.batch);
    allowance_note_departures(state.batch - request->count);
    state.batch = 0;
    return true;
}

/* False if there is nothing to do for now. */
static bool advance_batch(void)
{
    if (state.batch == 0)
        return begin_batch();
    if (state.sifted == state.batch)
        return send_batch();
    state.sifted = sift_parked(state.sifted, state.batch, note_eviction);
    return true;
}

uint64_t evict_step(void)
{
    if (clock_now() < state.resting_until_ns)
        return state.resting_until_ns;
    if (staging_is_paused() || !link_is_up())
        return UINT64_MAX;
    /* In slices, the work fits between faults. That needs room to spare. */
    bool in_slices = waiting_is_spinning() && allowance_room() > REQUEST_PAGES;
    do {
        if (!advance_batch())
            return UINT64_MAX;
    } while (state.batch > 0 && !in_slices);
    return 0;
}

bool evict_finish(struct client_request *request)
{
    const struct request *answer = request_in_channel(request);
    uint64_t stored = 0, refused = 0;
    for (uint32_t i = 0; i < request->count; i++) {
        uintptr_t address = request->items[i].address;
        refused += answer->items[i].record == 0;
        if (!address || answer->items[i].record == 0)
            continue;
        struct page *page = table_change(address, ON_STORED);
        request_hand_over(request, i, page);
        note_eviction(page);
        stored++;
    }
    count_stat(STAT_REMOTE_WRITES, stored);
    allowance_note_departures(stored);
    state.refused = refused > 0;
    if (refused)
        state.resting_until_ns = clock_now() + REST_NS;
    return place_leaving_pages(request);
}

void evict_publish_victim_age(void)
{
    const struct leaf *leaf = table_next_leaf(state.hand);
    for (int visits = 0; visits < LEAVES_PER_STEP && (!leaf || leaf->local == 0); visits++)
        leaf = table_next_leaf(leaf ? leaf->base + LEAF_BYTES : 0);
    if (leaf && leaf->local > 0)
        stat_set(&link_channel()->victim_ns, leaf->visited_ns);
}

void evict_note_quick_return(struct page *page)
{
    policy_note_refault(link_policy(), page, REQUEST_PAGES, allowance_resident());
}
