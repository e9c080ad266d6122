/* Properties of the cost model, on seeded random cases. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <math.h>
#include <stdlib.h>

#include "plan/prices.h"

#define CASES 2000

static double between(int low, int high)
{
    return (double)(low + lrand48() % (high - low + 1));
}

static void random_case(struct prices *prices, struct demand *demand)
{
    prices_assume(prices);
    prices->cpus = between(1, 4);
    prices->min_channels_per_cpu = between(1, 8);
    prices->max_dimms_per_channel = between(1, 3);
    prices->channel_price = between(0, 500);
    prices->blade_servers = between(1, 16);
    prices->blade_slots = between(16, 256);
    for (size_t i = 0; i < prices->dimm_count; i++)
        prices->dimms[i].price *= between(50, 200) / 100;
    *demand = (struct demand){
        .vms = (uint64_t)between(1, 1000),
        .vm_bytes = GIB(between(1, 256)),
        .vms_per_server = (uint64_t)between(2, 64),
        .saved = between(0, 90) / 100,
        .speed = {1, 1, between(50, 100) / 100, between(50, 100) / 100, between(50, 100) / 100},
    };
}

static void what_is_bought_holds_every_vm(void **state)
{
    (void)state;
    srand48(1);
    int built = 0;
    for (int i = 0; i < CASES; i++) {
        struct prices prices;
        struct demand demand;
        random_case(&prices, &demand);
        enum configuration configuration = i % CONFIGURATION_COUNT;
        struct estimate e = plan_estimate(&prices, &demand, configuration);
        if (e.obstacle)
            continue;
        built++;
        double needed = (double)(e.vms_per_server * demand.vm_bytes) *
                        (configurations[configuration].shares ? 1 - demand.saved : 1);
        uint64_t bought = e.local.dimms * e.local.dimm_bytes + e.remote.dimms * e.remote.dimm_bytes;
        assert_true((double)bought + 4096 >= needed);
        assert_in_range(e.vms_per_server, 1, demand.vms_per_server);
        assert_in_range(demand.vms, (e.servers - 1) * e.vms_per_server + 1,
                        e.servers * e.vms_per_server);
        assert_int_equal(e.local.dimms % e.local.channels, 0);
        assert_true(e.local.dimms <= e.local.channels * prices.max_dimms_per_channel);
        assert_true(e.servers * e.remote.dimms <= e.blades * prices.blade_slots);
        assert_true(e.power_cost > 0 && e.power_cost < e.total_cost);
    }
    assert_true(built > CASES / 2);
}

static void another_dimm_size_never_costs_more(void **state)
{
    (void)state;
    srand48(2);
    for (int i = 0; i < CASES; i++) {
        struct prices prices;
        struct demand demand;
        random_case(&prices, &demand);
        struct estimate before = plan_estimate(&prices, &demand, i % CONFIGURATION_COUNT);
        prices.dimms[prices.dimm_count++] = (struct dimm){GIB(96), between(100, 1000)};
        struct estimate after = plan_estimate(&prices, &demand, i % CONFIGURATION_COUNT);
        assert_true(before.obstacle || (!after.obstacle && after.total_cost <= before.total_cost));
    }
}

static void the_break_even_price_gives_a_tie(void **state)
{
    (void)state;
    srand48(3);
    for (int i = 0; i < CASES; i++) {
        struct prices prices;
        struct demand demand;
        random_case(&prices, &demand);
        struct estimate without = plan_estimate(&prices, &demand, i % CONFIGURATION_DM);
        struct estimate with = plan_estimate(&prices, &demand, CONFIGURATION_DM + i % 2);
        if (with.obstacle || without.obstacle)
            continue;
        prices.blade_price = plan_break_even(&prices, &with, &without);
        with = plan_estimate(&prices, &demand, CONFIGURATION_DM + i % 2);
        double ratio = plan_performance_per_cost(&with) / plan_performance_per_cost(&without);
        assert_true(fabs(ratio - 1) < 1e-9);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_is_bought_holds_every_vm),
        cmocka_unit_test(another_dimm_size_never_costs_more),
        cmocka_unit_test(the_break_even_price_gives_a_tie),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
