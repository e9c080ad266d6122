#include "blade/grants.h"
#include "blade_pages.h"

#define MOST 8

static uint64_t divide(struct grant *grants, size_t count, uint64_t capacity)
{
    struct grant *pointers[MOST];
    for (size_t i = 0; i < count; i++)
        pointers[i] = &grants[i];
    return grants_divide(pointers, count, capacity);
}

static void test_weights_divide_a_full_blade(void **state)
{
    (void)state;
    struct grant grants[] = {{.weight = 1, .demand_bytes = UINT64_MAX},
                             {.weight = 3, .demand_bytes = UINT64_MAX},
                             {.weight = 9, .demand_bytes = UINT64_MAX, .max_bytes = 200}};
    assert_int_equal(divide(grants, 3, 1000), 0);
    assert_int_equal(grants[0].grant_bytes, 200);
    assert_int_equal(grants[1].grant_bytes, 600);
    assert_int_equal(grants[2].grant_bytes, 200);
}

static void test_earlier_minimums_are_kept(void **state)
{
    (void)state;
    struct grant grants[] = {{.weight = 1, .min_bytes = 700},
                             {.weight = 1, .min_bytes = UINT64_MAX, .demand_bytes = 1000}};
    divide(grants, 2, 1000);
    assert_int_equal(grants[0].grant_bytes, 700);
    assert_int_equal(grants[1].grant_bytes, 300);
}

static bool is_satisfied(const struct grant *grant)
{
    return grant->share_bytes >= grant->demand_bytes ||
           (grant->max_bytes && grant->share_bytes == grant->max_bytes);
}

static void check_division(const struct grant *grants, size_t count, uint64_t capacity,
                           uint64_t spare)
{
    uint64_t total = spare;
    for (const struct grant *one = grants; one < grants + count; one++) {
        total += one->share_bytes;
        assert_true(one->share_bytes >= one->guaranteed_bytes);
        assert_true(one->grant_bytes >= one->share_bytes);
        assert_true(!one->max_bytes || one->grant_bytes <= one->max_bytes);
        if (is_satisfied(one))
            continue;
        assert_true(spare < 100 * MOST); /* only rounding is left over */
        for (const struct grant *other = grants; other < grants + count; other++)
            assert_true(other->share_bytes == other->guaranteed_bytes ||
                        other->share_bytes / other->weight <= one->share_bytes / one->weight);
    }
    assert_int_equal(total, capacity);
}

static void test_random_divisions_are_fair_and_waste_nothing(void **state)
{
    (void)state;
    uint64_t seed = 1;
    for (int round = 0; round < 20000; round++) {
        struct grant grants[MOST];
        size_t count = 1 + next_random(&seed) % MOST;
        uint64_t capacity = MIB(1) << next_random(&seed) % 26;
        for (size_t i = 0; i < count; i++)
            grants[i] = (struct grant){
                .min_bytes = next_random(&seed) % 2 ? 0 : next_random(&seed) % (capacity / 2),
                .max_bytes = next_random(&seed) % 2 ? 0 : next_random(&seed) % capacity,
                .weight = 1 + next_random(&seed) % 100,
                .demand_bytes = next_random(&seed) % capacity};
        check_division(grants, count, capacity, divide(grants, count, capacity));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_weights_divide_a_full_blade),
        cmocka_unit_test(test_earlier_minimums_are_kept),
        cmocka_unit_test(test_random_divisions_are_fair_and_waste_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
