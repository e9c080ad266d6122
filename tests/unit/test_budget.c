/* The budget, with simulated guests that grow into what they get and shrink when told. */
#include "seeded.h"

#include "base/clock.h"
#include "host/advice.h"
#include "host/budget.h"

#define GUESTS 4
#define LIMIT 50000
#define TICK_NS MILLISECONDS(10)

struct world {
    struct budget budget;
    struct claim claims[GUESTS];
    uint64_t wants[GUESTS]; /* pages that it keeps touching; 0 if idle */
    bool stopped[GUESTS];
};

static struct world new_world(void)
{
    struct world world = {.budget.limit = LIMIT};
    for (size_t i = 0; i < GUESTS; i++)
        world.claims[i] = (struct claim){.max = UINT64_MAX, .reachable = true, .active = true};
    budget_plan(&world.budget, world.claims, GUESTS);
    return world;
}

static uint64_t tick(struct world *world)
{
    uint64_t total = 0;
    for (size_t i = 0; i < GUESTS; i++) {
        struct claim *claim = &world->claims[i];
        claim->active = !world->stopped[i] && world->wants[i] > claim->resident;
        claim->stuck = world->stopped[i];
        claim->victim_age_ns += TICK_NS;
        if (claim->active) {
            claim->resident =
                min_u64(claim->resident + 1000, max_u64(claim->resident, claim->allowance));
            claim->victim_age_ns = claim->resident * TICK_NS / 1000;
        }
        if (!world->stopped[i] && claim->resident > claim->allowance)
            claim->resident = max_u64(claim->allowance, excess_u64(claim->resident, 500));
        total += claim->resident;
    }
    budget_plan(&world->budget, world->claims, GUESTS);
    return total;
}

static void run(struct world *world, int ticks)
{
    while (ticks-- > 0)
        assert_in_range(tick(world), 0, world->budget.limit);
}

static void an_idle_guest_gives_way_down_to_its_minimum(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.claims[0].min = 10000;
    world.wants[0] = world.wants[1] = 24000;
    run(&world, 200);
    world.wants[0] = world.wants[1] = 0;
    world.wants[2] = 2 * LIMIT;
    run(&world, 1000);
    assert_in_range(world.claims[0].resident, 10000, 11000);
    assert_in_range(world.claims[1].resident, 0, 1000);
    assert_in_range(world.claims[2].resident, 37000, LIMIT);
}

static void a_stopped_guest_does_not_shield_an_idle_one(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.wants[0] = world.wants[1] = 24000;
    run(&world, 200);
    world.wants[0] = world.wants[1] = 0;
    world.stopped[0] = true;
    world.claims[0].victim_age_ns += SECONDS(100);
    world.wants[2] = 2 * LIMIT;
    run(&world, 1000);
    assert_in_range(world.claims[2].resident, 20000, LIMIT);
}

static void old_frames_leave_before_young_pages(void **unused)
{
    (void)unused;
    struct claim claim = {20000, 0, UINT64_MAX, SECONDS(1), true, true, false, 20000, 0};
    struct budget budget = {.limit = LIMIT, .frames = 31000, .frame_age_ns = SECONDS(60)};
    budget_plan(&budget, &claim, 1);
    assert_int_equal(claim.allowance, 20000);
    assert_in_range(budget.frames_to_evict, 1000, 2000);
}

static void any_demand_stays_within_the_limit_and_each_ceiling(void **unused)
{
    (void)unused;
    for (uint64_t seed = 1, round = 0; round < 30; round++) {
        struct world world = new_world();
        world.claims[1].max = 2000 + roll(&seed, 20000);
        world.claims[2].min = roll(&seed, 20000);
        for (int phase = 0; phase < 40; phase++) {
            world.wants[roll(&seed, GUESTS)] = roll(&seed, 2) * roll(&seed, 2 * LIMIT);
            world.stopped[roll(&seed, GUESTS)] = roll(&seed, 4) == 0;
            run(&world, (int)roll(&seed, 100));
            assert_in_range(world.claims[1].resident, 0, world.claims[1].max);
        }
    }
}

/* Uniform accesses under first-in, first-out replacement miss in proportion to what is remote. */
static void advice_matches_a_simulated_guest(void **unused)
{
    (void)unused;
    enum {
        PAGES = 8000,
        LOCAL = 4000
    };
    static uint32_t ring[LOCAL], left_at[PAGES];
    struct refault_history history = {0};
    assert_true(advice_percent(&history, 100) < 0);
    for (uint32_t page = 0; page < PAGES; page++) {
        if (page < LOCAL)
            ring[page] = page;
        left_at[page] = page >= LOCAL;
    }
    for (uint64_t seed = 3; history.evictions < 200000;) {
        uint32_t page = (uint32_t)roll(&seed, PAGES);
        if (!left_at[page])
            continue;
        uint32_t now = (uint32_t)++history.evictions;
        history.counts[distance_bucket(now - left_at[page])]++;
        left_at[ring[now % LOCAL]] = now;
        ring[now % LOCAL] = page;
        left_at[page] = 0;
    }
    assert_in_range(advice_percent(&history, 2000), 47, 53);
    assert_in_range(advice_percent(&history, -1000), 122, 128);
    assert_in_range(advice_percent(&history, 5000), 0, 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_idle_guest_gives_way_down_to_its_minimum),
        cmocka_unit_test(a_stopped_guest_does_not_shield_an_idle_one),
        cmocka_unit_test(old_frames_leave_before_young_pages),
        cmocka_unit_test(any_demand_stays_within_the_limit_and_each_ceiling),
        cmocka_unit_test(advice_matches_a_simulated_guest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
