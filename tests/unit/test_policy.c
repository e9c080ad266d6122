/* The choice of victims, on simulated guests that have half of their pages local. */
#include "seeded.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/core/victims.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"

#define PAGES 8192
#define HOT_PAGES (PAGES / 5)
#define ACCESSES (40 * PAGES)
#define ADDRESS(page) (GIB(16) + (uintptr_t)(page) * PAGE_BYTES)

enum load {
    CLUSTERED,
    SCATTERED,
    MOVING,
    UNIFORM
};

void *own_try_allocate(size_t bytes)
{
    return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

void *own_allocate(size_t bytes)
{
    return own_try_allocate(bytes);
}

void die(const char *cause, long error)
{
    fail_msg("%s (%ld)", cause, error);
    abort();
}

static void make_room(enum policy policy)
{
    uintptr_t victims[16];
    victims_begin_batch();
    while (table_totals.pages[PAGE_LOCAL] >= PAGES / 2) {
        assert_false(victims_have_run_out());
        for (size_t count = victims_pick(policy, victims, COUNT_OF(victims)); count-- > 0;) {
            table_change(victims[count], ON_TAKE);
            table_change(victims[count], ON_DEPARTURE);
            table_change(victims[count], ON_STORED)->evicted_at = policy_note_eviction();
        }
    }
}

/* Whether it needed a remote read. */
static bool touch(enum policy policy, uintptr_t address)
{
    const struct page *page = table_find(address);
    if (page_is(page, PAGE_LOCAL))
        return false;
    bool was_remote = page_is(page, PAGE_REMOTE);
    if (was_remote)
        policy_note_return(address, policy_evictions() - page->evicted_at);
    make_room(policy);
    table_change(address, ON_ARRIVAL);
    return was_remote;
}

static unsigned next_page(enum load load, unsigned step, unsigned *seed)
{
    bool is_hot = load != UNIFORM && rand_r(seed) % 5 > 0;
    unsigned page = (unsigned)rand_r(seed) % (is_hot ? HOT_PAGES : PAGES);
    if (load == MOVING)
        page += step / (20 * HOT_PAGES) * HOT_PAGES;
    return (load == SCATTERED ? page * 2731 : page) % PAGES;
}

static unsigned count_reads(enum policy policy, enum load load)
{
    unsigned seed = 1, reads = 0;
    regions_add(ADDRESS(0), ADDRESS(PAGES), 0);
    for (unsigned page = 0; page < PAGES; page++)
        touch(policy, ADDRESS(page));
    for (unsigned step = 0; step < ACCESSES; step++)
        reads += touch(policy, ADDRESS(next_page(load, step, &seed)));
    for (unsigned page = 0; page < PAGES; page++)
        table_change(ADDRESS(page), ON_UNMAP);
    table_trim();
    return reads;
}

static unsigned percent_of_round_robin(enum load load)
{
    return 100 * count_reads(POLICY_ADAPTIVE, load) / count_reads(POLICY_ROUND_ROBIN, load);
}

static void hot_pages_stay_wherever_they_lie(void **unused)
{
    (void)unused;
    assert_in_range(percent_of_round_robin(CLUSTERED), 50, 85);
    assert_in_range(percent_of_round_robin(SCATTERED), 50, 88);
}

static void a_hot_set_that_moves_is_followed(void **unused)
{
    (void)unused;
    assert_in_range(percent_of_round_robin(MOVING), 50, 90);
}

static void nothing_is_lost_where_no_page_is_hot(void **unused)
{
    (void)unused;
    assert_in_range(percent_of_round_robin(UNIFORM), 97, 102);
}

static void the_hand_gives_up_on_locked_memory(void **unused)
{
    (void)unused;
    uintptr_t victim;
    regions_add(ADDRESS(0), ADDRESS(PAGES), REGION_LOCKED);
    for (unsigned page = 0; page < PAGES; page++)
        table_change(ADDRESS(page), ON_ARRIVAL);
    victims_begin_batch();
    for (int steps = 0; !victims_have_run_out(); steps++) {
        assert_int_equal(victims_pick(POLICY_ADAPTIVE, &victim, 1), 0);
        assert_in_range(steps, 0, 100);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(hot_pages_stay_wherever_they_lie),
        cmocka_unit_test(a_hot_set_that_moves_is_followed),
        cmocka_unit_test(nothing_is_lost_where_no_page_is_hot),
        cmocka_unit_test(the_hand_gives_up_on_locked_memory),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
