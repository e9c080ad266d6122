/* The budget, with simulated guests that grow into what they get and shrink when told. */
#include "seeded.h"

#include "base/clock.h"
#include "host/budget.h"
#include "host/habits.h"
#include "host/portions.h"

#define GUESTS 4
#define LIMIT 50000
#define TICK_NS MILLISECONDS(10)
#define PACE 1000 /* faults a tick, at most */

struct model {
    uint64_t wants;   /* pages that it keeps touching; 0 if idle */
    uint64_t size;    /* pages that it has ever touched */
    uint64_t to_read; /* of a sweep */
    uint64_t refaults, refaults_seen;
    bool stopped;
    struct habits habits;
};

struct world {
    struct budget budget;
    struct need needs[GUESTS];
    struct model models[GUESTS];
    uint64_t now_ns;
};

static struct world new_world(void)
{
    struct world world = {.budget.limit = LIMIT, .now_ns = SECONDS(1000)};
    for (size_t i = 0; i < GUESTS; i++)
        world.needs[i] = (struct need){.run = i, .max = UINT64_MAX, .reachable = true};
    budget_plan(&world.budget, world.needs, GUESTS);
    return world;
}

static uint64_t fault(struct model *model, uint64_t resident, uint64_t pace)
{
    uint64_t missing = min_u64(pace, excess_u64(model->wants, resident));
    uint64_t fresh = min_u64(missing, excess_u64(model->wants, model->size));
    uint64_t swept = min_u64(PACE, model->to_read);
    model->size += fresh;
    model->to_read -= swept;
    model->refaults += missing - fresh + swept;
    return missing + swept;
}

static void learn(struct model *model, struct need *need, uint64_t now)
{
    static const struct refault_history none;
    model->habits.lendable = need->lendable;
    habits_learn(&model->habits, &(struct habits_sample){
                                     now, model->refaults - model->refaults_seen, need_held(need),
                                     excess_u64(model->size, need->resident), &none});
    model->refaults_seen = model->refaults;
    need->lendable = model->habits.lendable;
    need->reuses = model->habits.reuses;
    need->had = habits_recent_peak(&model->habits);
}

static void live(struct model *model, struct need *need, uint64_t now)
{
    /* As an agent does, it waits for a larger allowance if there is one to be had. */
    uint64_t allowed = need->allowance + need->spare;
    uint64_t room = min_u64(need->allowance, allowed - reserve_pages(allowed));
    uint64_t pace = room < need->allowance ? PACE : min_u64(PACE, excess_u64(room, need->resident));
    uint64_t faults = model->stopped ? 0 : fault(model, need->resident, pace);
    need->active = faults > 0 || (!model->stopped && model->wants > need->resident);
    need->stuck = model->stopped;
    need->victim_age_ns += TICK_NS;
    if (need->active) {
        need->resident = min_u64(need->resident + faults, max_u64(need->resident, room));
        need->victim_age_ns = need->resident * TICK_NS / PACE;
    }
    if (!model->stopped && need->resident > room)
        need->resident = max_u64(room, excess_u64(need->resident, 500));
    if (now % MILLISECONDS(500) == 0)
        learn(model, need, now);
    need->refaulting =
        model->refaults > model->refaults_seen || now - model->habits.refaulted_ns < SECONDS(1);
}

static void run(struct world *world, int ticks)
{
    while (ticks-- > 0) {
        uint64_t total = 0;
        world->now_ns += TICK_NS;
        for (size_t i = 0; i < GUESTS; i++) {
            live(&world->models[i], &world->needs[i], world->now_ns);
            total += world->needs[i].resident;
        }
        budget_plan(&world->budget, world->needs, GUESTS);
        /* A guest that wakes may make progress even while stopped ones hold all the rest. */
        assert_in_range(total, 0, world->budget.limit + world->budget.limit / 32);
    }
}

static void an_idle_guest_gives_way_down_to_its_minimum(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.needs[0].min = 10000;
    world.models[0].wants = world.models[1].wants = 24000;
    run(&world, 200);
    world.models[0].wants = world.models[1].wants = 0;
    world.models[2].wants = 2 * LIMIT;
    run(&world, 2000);
    assert_in_range(world.needs[0].resident, 10000, 11000);
    assert_in_range(world.needs[1].resident, 0, 1000);
    assert_in_range(world.needs[2].resident, 37000, LIMIT);
}

static void a_stopped_guest_does_not_shield_an_idle_one(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.models[0].wants = world.models[1].wants = 24000;
    run(&world, 200);
    world.models[0].wants = world.models[1].wants = 0;
    world.models[0].stopped = true;
    world.needs[0].victim_age_ns += SECONDS(100);
    world.models[2].wants = 2 * LIMIT;
    run(&world, 2000);
    assert_in_range(world.needs[2].resident, 20000, LIMIT);
}

static void a_sweep_takes_no_working_set(void **unused)
{
    (void)unused;
    for (uint64_t working_set = 5000; working_set <= 40000; working_set += 5000) {
        struct world world = new_world();
        world.models[0].wants = working_set;
        run(&world, 200);
        world.models[1].wants = 4 * LIMIT;
        while (world.models[1].size < 4 * LIMIT)
            run(&world, 1);
        world.models[1].wants = 0;
        world.models[1].to_read = 4 * LIMIT;
        run(&world, 500);
        assert_int_equal(world.models[0].refaults, 0);
    }
}

static void a_thrashing_neighbour_costs_a_working_set_little(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.models[0].wants = 12000;
    run(&world, 200);
    world.models[1].wants = 2 * LIMIT;
    run(&world, 30000);
    assert_in_range(world.models[0].refaults, 1, 12000);
    assert_in_range(world.needs[0].resident, 11500, 12000);
}

static void weights_divide_what_is_contested(void **unused)
{
    (void)unused;
    struct world world = new_world();
    world.models[0].wants = world.models[1].wants = LIMIT;
    world.models[2].wants = 2000;
    world.needs[1].weight = 3;
    run(&world, 1000);
    for (int i = 0; i < 1000; i++) {
        run(&world, 1);
        assert_in_range(world.needs[0].resident, 11000, 12500);
        assert_in_range(world.needs[1].resident, 34500, 36500);
    }
}

static void forking_multiplies_neither_floor_nor_weight(void **unused)
{
    (void)unused;
    for (uint64_t floor = 0; floor <= 35000; floor += 35000) {
        struct world world = new_world();
        for (size_t i = 0; i < GUESTS; i++) {
            world.needs[i].run = i > 0;
            world.needs[i].min = i > 0 ? floor : 0;
            world.models[i].wants = LIMIT;
        }
        run(&world, 1000);
        uint64_t rest = LIMIT - max_u64(floor, LIMIT / 2);
        assert_in_range(world.needs[0].resident, rest - 1500, rest);
    }
}

static struct need sharer(uint64_t run, uint64_t min)
{
    return (struct need){.run = run,
                         .min = min,
                         .max = UINT64_MAX,
                         .shared = 31000,
                         .shared_part = 15500,
                         .resident = 9800,
                         .allowance = 10000,
                         .victim_age_ns = SECONDS(1),
                         .reachable = true};
}

static void old_frames_leave_before_young_pages(void **unused)
{
    (void)unused;
    struct need needs[] = {sharer(1, 0), sharer(2, 0)};
    struct budget budget = {.limit = LIMIT, .frames = 31000, .frame_age_ns = SECONDS(60)};
    budget_plan(&budget, needs, 2);
    assert_int_equal(needs[0].allowance + needs[1].allowance, 20000);
    assert_in_range(budget.frames_to_evict, 1000, 2000);
    assert_true(needs[0].frames_to_spare > 0 && needs[1].frames_to_spare > 0);
}

static void a_floor_covers_frames(void **unused)
{
    (void)unused;
    struct need needs[] = {sharer(1, 40500), sharer(2, 0)};
    struct budget budget = {.limit = 42000, .frames = 31000, .frame_age_ns = SECONDS(60)};
    budget_plan(&budget, needs, 2);
    assert_int_equal(needs[0].allowance, 10000);
    assert_in_range(needs[0].frames_to_spare, 0, 300);
}

static void frames_that_no_guest_owns_up_to_can_leave(void **unused)
{
    (void)unused;
    struct need need = {.max = UINT64_MAX, .reachable = true};
    struct budget budget = {.limit = 256, .frames = 512, .frame_age_ns = SECONDS(1)};
    budget.frames_refused[CUT_TO_SHARE] = true;
    budget_plan(&budget, &need, 1);
    assert_in_range(budget.frames_to_evict, 256, 512);
    assert_in_range(need.frames_to_spare, 256, UINT64_MAX);
}

static void any_demand_stays_within_the_limit_and_each_ceiling(void **unused)
{
    (void)unused;
    for (uint64_t seed = 1, round = 0; round < 30; round++) {
        struct world world = new_world();
        world.needs[1].max = 2000 + roll(&seed, 20000);
        world.needs[2].min = roll(&seed, 20000);
        world.needs[3].weight = roll(&seed, 10000);
        for (int phase = 0; phase < 40; phase++) {
            uint64_t safe = min_u64(world.needs[2].resident, world.needs[2].min);
            world.models[roll(&seed, GUESTS)].wants = roll(&seed, 2) * roll(&seed, 2 * LIMIT);
            world.models[roll(&seed, GUESTS)].stopped = roll(&seed, 4) == 0;
            run(&world, (int)roll(&seed, 300));
            assert_in_range(world.needs[1].resident, 0, world.needs[1].max);
            assert_in_range(world.needs[2].resident, safe, LIMIT);
        }
    }
}

static void portions_are_fair_and_use_the_total(void **unused)
{
    (void)unused;
    for (uint64_t seed = 5, round = 0; round < 2000; round++) {
        struct portion portions[5];
        uint64_t total = 5000 + roll(&seed, 100000), sum = 0;
        for (size_t i = 0; i < 5; i++)
            portions[i] =
                (struct portion){roll(&seed, 1000), roll(&seed, 50000), 1 + roll(&seed, 9), 0};
        uint64_t left = portions_divide(total, portions, 5);
        for (const struct portion *a = portions; a < portions + 5; a++) {
            sum += a->given;
            assert_in_range(a->given, min_u64(a->least, a->most), a->most);
            assert_true(a->given == a->most || left <= 5);
            for (const struct portion *b = portions; b < portions + 5; b++)
                if (a->given < a->most && b->given > b->least)
                    assert_true((a->given + 1) * b->weight >= b->given * a->weight);
        }
        assert_int_equal(sum + left, total);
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
        cmocka_unit_test(a_sweep_takes_no_working_set),
        cmocka_unit_test(a_thrashing_neighbour_costs_a_working_set_little),
        cmocka_unit_test(weights_divide_what_is_contested),
        cmocka_unit_test(forking_multiplies_neither_floor_nor_weight),
        cmocka_unit_test(a_floor_covers_frames),
        cmocka_unit_test(portions_are_fair_and_use_the_total),
        cmocka_unit_test(old_frames_leave_before_young_pages),
        cmocka_unit_test(frames_that_no_guest_owns_up_to_can_leave),
        cmocka_unit_test(any_demand_stays_within_the_limit_and_each_ceiling),
        cmocka_unit_test(advice_matches_a_simulated_guest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
