/* UFFDIO_MOVE may stop early, fail, or move more than it says. So after any but a full success,
 * each page in doubt is judged by what staging holds. Bytes there mean that it moved. Zeros mean
 * that it stayed or was zeros, and leaving it marked local is right in both cases. */
#include "agent/memory/staging.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/client/holds.h"
#include "agent/client/requests.h"
#include "agent/client/stats.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/place.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/fault_points.h"

#define STAGING_PAGES (4 * LEAF_PAGES)
#define UNMOVABLE_LIFE 4

struct taking {
    take_page *take;
    void *context;
};

static struct {
    uintptr_t area;
    size_t used;
    bool paused;
    void (*recall)(void); /* during a loan */
    uint64_t short_moves, failed_moves, dice;
    uint64_t maybe_inherited; /* pages that a fork may have left shared with another process */
    const uintptr_t *to_own;
    size_t to_own_count;
} state;

static void staging_empty(void)
{
    if (state.recall)
        state.recall();
    /* While registered, this would wait for us to read its event. */
    uffd_unregister(state.area, STAGING_PAGES * PAGE_BYTES);
    long result = os_advise(state.area, STAGING_PAGES * PAGE_BYTES, MADV_DONTNEED_LOCKED);
    if (result == 0)
        result = uffd_register(state.area, STAGING_PAGES * PAGE_BYTES, WATCH_STAGING);
    if (result < 0)
        die("cannot empty the staging area", result);
    state.used = 0;
}

long staging_start(void)
{
    if (!state.area)
        state.area = (uintptr_t)own_allocate(STAGING_PAGES * PAGE_BYTES);
    state.short_moves = fault_point(guest.faults, "short-move");
    state.failed_moves = fault_point(guest.faults, "failed-move");
    long result = uffd_register(state.area, STAGING_PAGES * PAGE_BYTES, WATCH_STAGING);
    if (result == 0)
        staging_empty();
    return result;
}

void staging_unlock(void)
{
    os_unlock(state.area, STAGING_PAGES * PAGE_BYTES);
    staging_empty();
}

static uint64_t roll(uint64_t sides)
{
    state.dice = state.dice * 6364136223846793005ULL + 1442695040888963407ULL;
    return (state.dice >> 33) % sides;
}

static long move_with_faults(uintptr_t to, uintptr_t from, size_t pages)
{
    bool fails = state.failed_moves && roll(state.failed_moves) == 0;
    if (!fails && !(state.short_moves && roll(state.short_moves) == 0))
        return uffd_move(to, from, pages);
    size_t really = roll(pages + 1);
    long moved = really ? uffd_move(to, from, really) : 0;
    long claimed = fails || moved <= 0 ? 0 : (long)roll((uint64_t)moved);
    return claimed ? claimed : -EAGAIN;
}

/* Moves from the first to the last address at once. Returns 0, or why it fell short. */
static long take_span(const uintptr_t *addresses, size_t count, const struct taking *taking)
{
    size_t pages = (addresses[count - 1] - addresses[0]) / PAGE_BYTES + 1;
    if (state.used + pages > STAGING_PAGES)
        staging_empty();
    uintptr_t target = state.area + state.used * PAGE_BYTES;
    state.used += pages;
    long moved = move_with_faults(target, addresses[0], pages);
    for (size_t i = 0; i < count; i++) {
        size_t offset = addresses[i] - addresses[0];
        const void *bytes = (const void *)(target + offset);
        if ((long)(offset / PAGE_BYTES) < moved || !page_is_zero(bytes))
            taking->take(taking->context, addresses[i], bytes);
    }
    return moved == (long)pages ? 0 : moved < 0 ? moved : -EAGAIN;
}

static bool is_local(uintptr_t address)
{
    return page_is(table_find(address), PAGE_LOCAL);
}

/* A span may bridge remote pages, which are certainly holes. */
static size_t span_length(const uintptr_t *addresses, size_t count)
{
    uintptr_t limit = min_u64(regions_at(addresses[0]).end, leaf_start(addresses[0]) + LEAF_BYTES);
    size_t length = 1;
    for (; length < count; length++) {
        uintptr_t next = addresses[length], gap = addresses[length - 1] + PAGE_BYTES;
        if (next < gap || next >= limit || !is_local(next))
            break;
        while (gap < next && page_is(table_find(gap), PAGE_REMOTE))
            gap += PAGE_BYTES;
        if (gap < next)
            break;
    }
    return length;
}

/* Runs on the mover. Pages that fork left shared cannot move until they have been written. */
static void make_pages_our_own(void)
{
    for (size_t i = 0, run; i < state.to_own_count; i += run) {
        const uintptr_t *first = &state.to_own[i];
        for (run = 1; i + run < state.to_own_count && first[run] == *first + run * PAGE_BYTES;)
            run++;
        os_advise(*first, run * PAGE_BYTES, MADV_POPULATE_WRITE);
    }
}

static void own_pages(const uintptr_t *addresses, size_t count)
{
    static uintptr_t still_local[LEAF_PAGES];
    state.to_own = still_local;
    state.to_own_count = 0;
    for (size_t i = 0; i < count && i < LEAF_PAGES; i++)
        if (is_local(addresses[i]))
            still_local[state.to_own_count++] = addresses[i];
    events_await_job(make_pages_our_own);
}

static void take_singly(const uintptr_t *addresses, size_t count, const struct taking *taking,
                        bool *owned)
{
    for (size_t i = 0; i < count; i++) {
        long result = is_local(addresses[i]) ? take_span(&addresses[i], 1, taking) : 0;
        if (result == -EBUSY && !*owned) {
            *owned = true;
            own_pages(addresses + i, count - i);
            result = is_local(addresses[i]) ? take_span(&addresses[i], 1, taking) : 0;
        }
        if (result == 0 || result == -EAGAIN || !is_local(addresses[i]))
            continue;
        table_find(addresses[i])->life = UNMOVABLE_LIFE;
        if (result == -EBUSY)
            count_stat(STAT_PINNED_SKIPS, 1);
    }
}

static void take_all(const uintptr_t *addresses, size_t count, struct taking taking)
{
    bool owned_all = state.maybe_inherited > 0;
    if (owned_all)
        own_pages(addresses, count);
    state.maybe_inherited = excess_u64(state.maybe_inherited, count);
    for (size_t i = 0, length; i < count; i += length) {
        length = 1;
        if (!is_local(addresses[i]))
            continue;
        length = span_length(addresses + i, count - i);
        if (take_span(addresses + i, length, &taking) == 0)
            continue;
        if (uffd_layout_is_changing())
            break;
        bool owned = owned_all;
        take_singly(addresses + i, length, &taking, &owned);
    }
}

void staging_take(const uintptr_t *addresses, size_t count, take_page *take, void *context)
{
    take_all(addresses, count, (struct taking){take, context});
    if (state.used)
        staging_empty();
}

void staging_lend(const uintptr_t *addresses, size_t count, take_page *take, void (*recall)(void))
{
    state.recall = recall;
    take_all(addresses, count, (struct taking){take, NULL});
}

void staging_end_loan(void)
{
    state.recall = NULL;
    if (state.used)
        staging_empty();
}

bool staging_contains(const void *bytes)
{
    return (uintptr_t)bytes - state.area < STAGING_PAGES * PAGE_BYTES;
}

bool staging_may_be_huge(uintptr_t address)
{
    const struct leaf *leaf = table_leaf(address);
    return leaf && leaf->was_full && leaf->local == LEAF_PAGES &&
           (regions_at(address).flags & REGION_EVER_HUGE);
}

static void put_back_as_small_pages(uintptr_t base, uintptr_t moved_to, long moved)
{
    struct client_request *request = &requests[LOCAL_REQUEST];
    request->data = (char *)moved_to;
    request->count = 0;
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        uintptr_t address = base + i * PAGE_BYTES;
        if (!page_is_zero(request->data + i * PAGE_BYTES)) {
            request_add(request, address, table_change(address, ON_DEPARTURE));
            continue;
        }
        request->items[request->count++] = (struct item){0};
        if ((long)i < moved)
            page_release_hold(table_change(address, ON_FOUND_ZERO));
    }
    while (!place_leaving_pages(request))
        events_settle();
}

/* MOVE spins in the kernel if it must split a pinned huge page, but refuses a whole one cleanly. */
bool staging_split_huge(uintptr_t address)
{
    uintptr_t base = leaf_start(address);
    if (!staging_may_be_huge(address))
        return true;
    if (state.maybe_inherited) {
        own_pages(&base, 1);
        if (!staging_may_be_huge(address))
            return true;
    }
    uintptr_t target = own_map_leaf();
    if (!target)
        return false;
    long moved = uffd_register(target, LEAF_BYTES, WATCH_STAGING);
    if (moved == 0) {
        moved = uffd_move(target, base, LEAF_PAGES);
        uffd_unregister(target, LEAF_BYTES);
        put_back_as_small_pages(base, target, moved);
    }
    os_unmap(target, LEAF_BYTES);
    if (moved == -EBUSY) {
        own_pages(&base, 1); /* in case it is not DMA but an old fork */
        count_stat(STAT_PINNED_SKIPS, LEAF_PAGES);
    }
    /* Only small pages move in part, or span two mappings. */
    return moved > 0 || moved == -EINVAL;
}

void staging_split_edges(uintptr_t start, uintptr_t end)
{
    const uintptr_t edges[] = {start, end};
    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        if (edges[i] == leaf_start(edges[i]) ||
            (i == 1 && leaf_start(end) < start && start != leaf_start(start)))
            continue;
        bool split = false;
        for (int attempt = 0; attempt < 3 && !split; attempt++) {
            events_settle();
            split = staging_split_huge(edges[i]);
        }
        if (!split)
            table_leaf(edges[i])->pinned_huge = true;
    }
}

void staging_note_fork(void)
{
    state.maybe_inherited = 2 * table_totals.pages[PAGE_LOCAL];
}

void staging_pause(bool paused)
{
    state.paused = paused;
}

bool staging_is_paused(void)
{
    return state.paused;
}
