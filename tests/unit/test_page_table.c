/* The agent's page states, page table and regions, against flat arrays. */
#include "seeded.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"

#define PAGES 2000
/* The range straddles two branches of the tree. */
#define ADDRESS(page) (GIB(16) + ((uintptr_t)(page) - PAGES / 2) * PAGE_BYTES)

void *own_allocate(size_t bytes)
{
    return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

void *own_try_allocate(size_t bytes)
{
    return own_allocate(bytes);
}

void die(const char *cause, long error)
{
    fail_msg("%s (%ld)", cause, error);
    abort();
}

static bool is_legal(enum page_state state, enum page_change change)
{
    return page_next_state(state, change) != PAGE_STATES;
}

static void a_page_with_bytes_never_becomes_blank_by_itself(void **unused)
{
    (void)unused;
    for (enum page_state state = PAGE_LOCAL; state < PAGE_STATES; state++) {
        assert_int_equal(page_next_state(state, ON_UNMAP), PAGE_UNTOUCHED);
        assert_true(is_legal(state, ON_DISCARD));
        for (enum page_change change = 0; change < PAGE_CHANGES; change++) {
            struct page next = {.state = (uint8_t)page_next_state(state, change)};
            bool bytes_are_in_hand = state == PAGE_STAGED;
            if (page_is_blank(&next))
                assert_true(change == ON_DISCARD || change == ON_UNMAP || state == PAGE_HOLLOW ||
                            (change == ON_FOUND_ZERO && bytes_are_in_hand));
        }
    }
    assert_false(is_legal(PAGE_SHARED, ON_ARRIVAL));
    assert_false(is_legal(PAGE_POISONED, ON_ARRIVAL));
}

static void compare_table(const uint8_t *model, const uint32_t *holds)
{
    uint64_t totals[PAGE_STATES] = {0};
    uintptr_t at = 0;
    for (size_t i = 0; i < PAGES; i++) {
        totals[model[i]]++;
        if (model[i] == PAGE_UNTOUCHED)
            continue;
        const struct page *page = table_next_used(&at, ADDRESS_LIMIT);
        assert_int_equal(at, ADDRESS(i));
        assert_int_equal(page->state, model[i]);
        assert_int_equal(page->hold, holds[i]);
        at += PAGE_BYTES;
    }
    assert_null(table_next_used(&at, ADDRESS_LIMIT));
    for (enum page_state state = PAGE_DROPPED; state < PAGE_STATES; state++)
        assert_int_equal(table_totals.pages[state], totals[state]);
}

static void the_table_follows_every_transition(void **unused)
{
    (void)unused;
    static uint8_t model[PAGES];
    static uint32_t holds[PAGES];
    bool seen[PAGE_STATES][PAGE_CHANGES] = {0};
    uint64_t seed = 1;
    for (uint32_t step = 1; step <= 300000; step++) {
        size_t i = roll(&seed, PAGES), other = roll(&seed, PAGES);
        enum page_change change = roll(&seed, PAGE_CHANGES);
        if (is_legal(model[i], change)) {
            seen[model[i]][change] = true;
            model[i] = (uint8_t)page_next_state(model[i], change);
            holds[i] = table_change(ADDRESS(i), change)->hold = step;
        } else if (model[i] != PAGE_UNTOUCHED && model[other] == PAGE_UNTOUCHED) {
            table_move(ADDRESS(i), ADDRESS(other));
            model[other] = model[i];
            holds[other] = holds[i];
            model[i] = PAGE_UNTOUCHED;
        }
        if (step % 10000 == 0) {
            table_trim();
            compare_table(model, holds);
        }
    }
    for (enum page_state state = 0; state < PAGE_STATES; state++)
        for (enum page_change change = 0; change < PAGE_CHANGES; change++)
            assert_int_equal(seen[state][change], is_legal(state, change));
    for (size_t i = 0; i < PAGES; i++)
        table_change(ADDRESS(i), ON_UNMAP);
    table_trim();
    assert_null(table_next_leaf(0));
}

static void compare_regions(const int *model)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < PAGES; i++) {
        struct region region = regions_at(ADDRESS(i));
        assert_int_equal(region.start < region.end ? (int)region.flags : -1, model[i]);
        assert_int_equal(regions_may_overlap(ADDRESS(i), ADDRESS(i + 1), 0), model[i] >= 0);
        if (model[i] >= 0 && i > 0)
            assert_int_equal(region.start < ADDRESS(i), model[i - 1] == model[i]);
        bytes += model[i] >= 0 && !(model[i] & REGION_RESERVED) ? PAGE_BYTES : 0;
    }
    assert_int_equal(regions_bytes(), bytes);
}

static void regions_split_and_merge(void **unused)
{
    (void)unused;
    static int model[PAGES];
    uint64_t seed = 2;
    for (size_t i = 0; i < PAGES; i++)
        model[i] = -1;
    for (int step = 0; step < 5000; step++) {
        size_t first = roll(&seed, PAGES), end = min_u64(PAGES, first + roll(&seed, 30));
        int flags = (int)roll(&seed, 4), action = (int)roll(&seed, 3);
        if (action == 0)
            regions_add(ADDRESS(first), ADDRESS(end), flags);
        else if (action == 1)
            regions_remove(ADDRESS(first), ADDRESS(end));
        else
            regions_change(ADDRESS(first), ADDRESS(end), flags, 3);
        for (size_t i = first; i < end; i++)
            model[i] = action == 0 || (action == 2 && model[i] >= 0) ? flags : -1;
        if (step % 50 == 0)
            compare_regions(model);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_page_with_bytes_never_becomes_blank_by_itself),
        cmocka_unit_test(the_table_follows_every_transition),
        cmocka_unit_test(regions_split_and_merge),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
