#include "agent/memory/staging.h"

#include <errno.h>

#include "agent/client/holds.h"
#include "agent/client/stats.h"
#include "agent/core/guest.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/huge.h"
#include "agent/memory/inherited.h"
#include "agent/memory/moves.h"
#include "agent/memory/place.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/references.h"
#include "agent/os/say.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "base/clock.h"
#include "base/fault_points.h"

#define CHOICE_PAUSE_NS SECONDS(2)

/* An area's first page stays, so that its page table does, and no huge page can appear there. Its
 * last page stays a hole. The slots lie between, and are filled without gaps. */
struct area {
    uintptr_t base;
    size_t length;
    size_t staged;
    bool is_used;
    enum {
        FILLING,
        UNPROVEN,
        CHECKING, /* the mover has it: no page may come or go */
        PROVEN
    } phase;
    enum reference_check check;
    _Atomic bool is_answered; /* by the mover, with: */
    enum references found;
    uintptr_t addresses[STAGING_PAGES];
};

static struct {
    struct area areas[STAGING_AREAS];
    struct area *checked;
    enum reference_check check;
    uint64_t next_choice_ns;
    bool paused;
} state;

static uintptr_t slot_address(const struct area *area, size_t slot)
{
    return area->base + (slot + 1) * PAGE_BYTES;
}

static struct area *area_of(const struct page *page)
{
    return &state.areas[page->index / STAGING_PAGES];
}

static void wipe(struct area *area)
{
    /* While registered, this would wait for us to read its event. */
    uffd_unregister(area->base, LEAF_BYTES);
    long result = os_advise(slot_address(area, 0), LEAF_BYTES - PAGE_BYTES, MADV_DONTNEED_LOCKED);
    if (result == 0)
        result = uffd_register(area->base, LEAF_BYTES, WATCH_STAGING);
    if (result < 0)
        die("cannot empty the staging area", result);
    area->length = 0;
    area->is_used = false;
    area->phase = FILLING;
}

static void choose_check(void)
{
    struct area *area = &state.areas[FOR_A_MOMENT];
    state.next_choice_ns = clock_now() + CHOICE_PAUSE_NS;
    if (!fault_point(guest.faults, "no-reference-check"))
        state.check = references_choose_check(area->base);
    wipe(area);
}

static long open_area(struct area *area)
{
    if (!area->base) {
        uintptr_t room = (uintptr_t)own_try_allocate(2 * LEAF_BYTES);
        if (!room)
            return -ENOMEM;
        area->base = leaf_start(room + LEAF_BYTES - 1);
    }
    os_advise(area->base, LEAF_BYTES, MADV_WIPEONFORK); /* shared pages could not be moved back */
    os_advise(area->base, LEAF_BYTES, MADV_NOHUGEPAGE);
    os_advise(area->base, PAGE_BYTES, MADV_POPULATE_WRITE);
    os_advise(area->base, LEAF_BYTES, MADV_HUGEPAGE); /* or MADV_COLLAPSE would not look */
    long result = uffd_register(area->base, LEAF_BYTES, WATCH_STAGING);
    if (result == 0)
        wipe(area);
    return result;
}

long staging_start(void)
{
    for (size_t i = 0; i < STAGING_AREAS; i++) {
        long result = open_area(&state.areas[i]);
        if (result < 0)
            return result;
    }
    moves_start();
    if (state.check == CHECK_NONE)
        choose_check();
    set_trouble(TROUBLE_NO_REFERENCE_CHECK, state.check == CHECK_NONE);
    return 0;
}

bool staging_is_possible(void)
{
    if (state.check == CHECK_NONE && clock_now() >= state.next_choice_ns)
        choose_check();
    set_trouble(TROUBLE_NO_REFERENCE_CHECK, state.check == CHECK_NONE);
    if (!holds_have_room())
        set_trouble(TROUBLE_NO_ADDRESS_SPACE, true);
    return state.check != CHECK_NONE && holds_have_room();
}

static bool is_local(uintptr_t address)
{
    return page_is(table_find(address), PAGE_LOCAL);
}

/* Returns 0, or why some stayed. */
static long take_run(struct area *area, uintptr_t address, size_t pages)
{
    bool moved[STAGING_PAGES];
    long result = move_run(slot_address(area, area->length), address, pages, moved);
    area->is_used = true;
    for (size_t i = 0; i < pages; i++, area->length++, address += PAGE_BYTES) {
        area->addresses[area->length] = moved[i] ? address : 0;
        area->staged += moved[i];
        if (moved[i])
            table_change(address, ON_TAKE)->index =
                (uint32_t)((size_t)(area - state.areas) * STAGING_PAGES + area->length);
    }
    return result;
}

static size_t run_length(const struct area *area, const uintptr_t *addresses, size_t count)
{
    struct region region = regions_at(addresses[0]);
    if (region.flags & REGION_UNEVICTABLE) /* it may have become so since a scan chose the page */
        return 0;
    uintptr_t limit = min_u64(region.end, leaf_start(addresses[0]) + LEAF_BYTES);
    size_t length = 0;
    count = min_u64(count, STAGING_PAGES - area->length);
    while (length < count && addresses[length] == addresses[0] + length * PAGE_BYTES &&
           addresses[length] < limit && is_local(addresses[length]))
        length++;
    return length;
}

static long take_one(struct area *area, const uintptr_t *address)
{
    return run_length(area, address, 1) ? take_run(area, *address, 1) : 0;
}

static void take_singly(struct area *area, const uintptr_t *addresses, size_t count, bool owned)
{
    for (size_t i = 0; i < count; i++) {
        long result = take_one(area, &addresses[i]);
        if (result == -EBUSY && !owned) {
            owned = true;
            inherited_make_own(addresses + i, count - i);
            result = take_one(area, &addresses[i]);
        }
        if (result == 0 || result == -EAGAIN || !is_local(addresses[i]))
            continue;
        policy_note_refusal(table_find(addresses[i]));
        if (result == -EBUSY)
            count_stat(STAT_PINNED_SKIPS, 1);
    }
}

void staging_take(enum staging_area which, const uintptr_t *addresses, size_t count)
{
    struct area *area = &state.areas[which];
    bool owned = inherited_pages_are_likely();
    for (size_t first = 0, end = 0; first < count && area->phase == FILLING; first = end) {
        while (end < count && leaf_start(addresses[end]) == leaf_start(addresses[first]))
            end++;
        if (!huge_split(addresses[first]))
            continue;
        if (owned)
            inherited_make_own(addresses + first, end - first);
        for (size_t i = first, run; i < end; i += max_u64(run, 1)) {
            run = run_length(area, addresses + i, end - i);
            if (run == 0 || take_run(area, addresses[i], run) == 0)
                continue;
            if (uffd_layout_is_changing())
                return;
            take_singly(area, addresses + i, run, owned);
        }
    }
    inherited_note_departures(count);
}

size_t staging_length(enum staging_area which)
{
    return state.areas[which].length;
}

struct unmapped_page staging_at(enum staging_area which, size_t slot)
{
    const struct area *area = &state.areas[which];
    return (struct unmapped_page){area->addresses[slot], (const void *)slot_address(area, slot)};
}

void staging_readdress(const struct page *page, uintptr_t address)
{
    area_of(page)->addresses[page->index % STAGING_PAGES] = address;
    area_of(page)->staged -= address == 0;
}

/* A new hole would end the mover's search early, so no page moves during a check. MOVE also fails
 * if a raw call has changed the mapping's protection, and that page has to wait for the proof. */
static bool give_back(struct area *area, size_t slot)
{
    uintptr_t address = area->addresses[slot];
    if (!address)
        return true;
    if (area->phase == CHECKING)
        return false;
    bool is_back = area->phase == PROVEN
                       ? place_pages(address, (const void *)slot_address(area, slot), 1, false)
                       : place_by_moving(address, slot_address(area, slot));
    if (is_back) {
        area->addresses[slot] = 0;
        area->staged--;
    }
    return is_back;
}

static void check_references(void)
{
    struct area *area = state.checked;
    area->found = references_find(area->check, area->base, area->length + 1);
    area->is_answered = true;
}

/* The kernel does not say which page is held. So half of them go back, until the rest are clear. */
static void give_back_suspects(struct area *area)
{
    size_t before = area->staged, kept = area->found == REFERENCES_POSSIBLE ? before / 2 : 0;
    for (size_t slot = area->length; slot-- > 0 && area->staged > kept;) {
        uintptr_t address = area->addresses[slot];
        if (give_back(area, slot) && address && before == 1)
            policy_note_refusal(table_find(address));
    }
    count_stat(STAT_PINNED_SKIPS, before - area->staged);
}

static void finish_check(struct area *area)
{
    if (area->phase != CHECKING || !area->is_answered)
        return;
    area->phase = area->found == REFERENCES_NONE ? PROVEN : UNPROVEN;
    if (area->found == REFERENCES_UNKNOWN) {
        state.check = CHECK_NONE;
        state.next_choice_ns = 0;
    }
    if (area->phase != PROVEN)
        give_back_suspects(area);
}

bool staging_return(uintptr_t address)
{
    const struct page *page = table_find(address);
    finish_check(area_of(page));
    return page->state != PAGE_STAGED || give_back(area_of(page), page->index % STAGING_PAGES);
}

/* The check waits for every CPU to drain its lists of new pages, so the mover makes it. */
bool staging_prove(enum staging_area which)
{
    struct area *area = &state.areas[which];
    finish_check(area);
    if (area->phase <= UNPROVEN)
        area->phase = area->staged == 0 ? PROVEN : UNPROVEN;
    if (area->phase == UNPROVEN && !mover.busy) {
        while (!area->addresses[area->length - 1])
            area->length--;
        area->phase = CHECKING;
        area->check = state.check;
        area->is_answered = false;
        state.checked = area;
        worker_give(&mover, check_references);
    }
    return area->phase == PROVEN;
}

void staging_prove_now(enum staging_area which)
{
    while (!staging_prove(which)) {
        events_await_mover();
        events_settle();
    }
}

static void give_back_range(enum staging_area which, uintptr_t start, uintptr_t end)
{
    struct area *area = &state.areas[which];
    for (size_t slot = 0; area->staged > 0 && slot < area->length; slot++) {
        while (area->addresses[slot] - start < end - start && !give_back(area, slot)) {
            if (area->phase == CHECKING || !uffd_layout_is_changing())
                staging_prove_now(which);
            events_settle();
        }
    }
}

void staging_empty(enum staging_area which)
{
    struct area *area = &state.areas[which];
    give_back_range(which, 0, ADDRESS_LIMIT);
    if (area->phase == CHECKING)
        events_await_mover();
    if (area->is_used)
        wipe(area);
    area->phase = FILLING;
}

void staging_split_edges(uintptr_t start, uintptr_t end)
{
    give_back_range(FOR_EVICTION, start, end);
    huge_split_edges(start, end);
}

void staging_note_fork(void)
{
    staging_empty(FOR_EVICTION);
    inherited_note_fork();
}

void staging_unlock(void)
{
    for (enum staging_area which = 0; which < STAGING_AREAS; which++) {
        os_unlock(state.areas[which].base, LEAF_BYTES);
        state.areas[which].is_used = true;
        staging_empty(which);
    }
}

void staging_pause(bool paused)
{
    state.paused = paused;
}

bool staging_is_paused(void)
{
    return state.paused;
}
