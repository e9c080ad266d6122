/* What every store must do. Usage: test_store [URI [KEY_FILE]]; the default is a spill file.
 * tests/system/test_stores.py runs it against each kind of server. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/log.h"
#include "store_client.h"

#define FULL STORE_BATCH_PAGES

static struct store_options options = {
    .host_id = 0x51, .host_name = "conformance", .weight = 1, .timeout_ns = SECONDS(30)};
static struct store *store;
static struct batch batch;

static void open_store(void)
{
    store = store_open(&options);
    assert_non_null(store);
    STEP_UNTIL(options.loop, store->status.up);
}

static void expect(enum store_verb verb, uint64_t key, uint64_t seed, uint32_t count, int status)
{
    batch_prepare(&batch, verb, key, seed, count);
    batch_run(&batch, store, options.loop);
    batch_expect(&batch, seed, status);
}

static void it_describes_itself(void **state)
{
    (void)state;
    assert_int_not_equal(store->status.incarnation, 0);
    assert_true(store->status.capacity_bytes >= MIB(16));
    assert_true(store->status.room_bytes >= MIB(16));
    assert_true(store->status.used_bytes <= store->status.grant_bytes);
}

static void pages_come_back_until_dropped(void **state)
{
    (void)state;
    for (uint32_t count = 1; count <= FULL; count *= 4) {
        expect(STORE_GET, 100 * count, count, count, -ENOENT);
        expect(STORE_PUT, 100 * count, count, count, 0);
        expect(STORE_GET, 100 * count, count, count, 0);
        expect(STORE_DROP, 100 * count, count, count, 0);
        expect(STORE_GET, 100 * count, count, count, -ENOENT);
    }
}

static void a_check_vouches_only_for_a_store_with_the_pages(void **state)
{
    (void)state;
    expect(STORE_PUT, 9000, 1, FULL, 0);
    expect(STORE_CHECK, 9000, 1, FULL, 0);
    expect(STORE_GET, 9000, 1, FULL, 0);
    expect(STORE_DROP, 9000, 1, FULL, 0);
    batch_prepare(&batch, STORE_CHECK, 9000, 1, FULL);
    batch.request.group = 9;
    batch_run(&batch, store, options.loop);
    batch_expect(&batch, 1, -ENOENT);
}

static void requests_are_safe_to_repeat(void **state)
{
    (void)state;
    expect(STORE_PUT, 10000, 1, 8, 0);
    expect(STORE_PUT, 10000, 1, 16, 0);
    expect(STORE_GET, 10000, 1, 16, 0);
    expect(STORE_DROP, 10000, 1, 16, 0);
    expect(STORE_GET, 10000, 1, 16, -ENOENT);
    expect(STORE_DROP, 10000, 1, 16, 0);
    expect(STORE_PUT, 10000, 1, 16, 0);
    expect(STORE_GET, 10000, 1, 16, 0);
    expect(STORE_DROP, 10000, 1, 16, 0);
}

static void equal_pages_are_dropped_one_holder_at_a_time(void **state)
{
    (void)state;
    expect(STORE_PUT, 20000, 500, FULL, 0);
    expect(STORE_PUT, 21000, 500, FULL, 0);
    expect(STORE_DROP, 20000, 500, FULL, 0);
    expect(STORE_DROP, 20000, 500, FULL, 0);
    expect(STORE_GET, 20000, 500, FULL, -ENOENT);
    expect(STORE_GET, 21000, 500, FULL, 0);
    expect(STORE_DROP, 21000, 500, FULL, 0);
}

static void each_item_has_its_own_status(void **state)
{
    (void)state;
    expect(STORE_PUT, 30001, 601, 1, 0);
    batch_prepare(&batch, STORE_GET, 30000, 600, 3);
    batch_run(&batch, store, options.loop);
    assert_int_equal(batch.request.items[0].status, -ENOENT);
    assert_int_equal(batch.request.items[1].status, 0);
    assert_int_equal(batch.request.items[2].status, -ENOENT);
    assert_true(keyed_matches(batch.pages[1], 601));
    expect(STORE_DROP, 30001, 601, 1, 0);
}

static void a_group_need_not_deduplicate(void **state)
{
    (void)state;
    for (enum store_verb verb = STORE_PUT; verb <= STORE_DROP; verb++) {
        batch_prepare(&batch, verb, 35000, 650, FULL);
        batch.request.group = 8;
        batch.request.dedup = false;
        batch_run(&batch, store, options.loop);
        batch_expect(&batch, 650, 0);
    }
}

static void many_requests_may_be_in_flight(void **state)
{
    (void)state;
    static struct batch batches[40];
    for (enum store_verb verb = STORE_PUT; verb <= STORE_DROP; verb++) {
        for (size_t i = 0; i < COUNT_OF(batches); i++) {
            batch_prepare(&batches[i], verb, 40000 + i * FULL, 1000 + i * FULL, FULL);
            store_submit(store, &batches[i].request);
        }
        for (size_t i = 0; i < COUNT_OF(batches); i++) {
            STEP_UNTIL(options.loop, batches[i].completions == 1);
            batch_expect(&batches[i], 1000 + i * FULL, 0);
        }
    }
}

static void random_requests_agree_with_a_model(void **state)
{
    (void)state;
    bool held[600] = {0};
    unsigned short seed[3] = {1, 2, 3};
    for (int round = 0; round < 300; round++) {
        enum store_verb verb = nrand48(seed) % 3;
        uint32_t count = 1 + nrand48(seed) % FULL;
        uint64_t first = nrand48(seed) % (COUNT_OF(held) - count);
        batch_prepare(&batch, verb, 50000 + first, 9000 + first, count);
        batch_run(&batch, store, options.loop);
        for (uint32_t i = 0; i < count; i++) {
            bool is_missing = verb == STORE_GET && !held[first + i];
            assert_int_equal(batch.request.items[i].status, is_missing ? -ENOENT : 0);
            if (verb != STORE_GET)
                held[first + i] = verb == STORE_PUT;
            else if (!is_missing)
                assert_true(keyed_matches(batch.pages[i], 9000 + first + i));
        }
    }
    for (uint64_t first = 0; first < COUNT_OF(held); first += FULL)
        expect(STORE_DROP, 50000 + first, 9000 + first, FULL, 0);
}

static void pages_outlive_the_connection(void **state)
{
    (void)state;
    uint64_t incarnation = store->status.incarnation;
    expect(STORE_PUT, 60000, 700, FULL, 0);
    expect(STORE_DROP, 60000, 700, 1, 0);
    batch_prepare(&batch, STORE_GET, 60001, 701, 1);
    store_submit(store, &batch.request);
    store_close(store);
    assert_int_equal(batch.completions, 1);
    open_store();
    assert_int_equal(store->status.incarnation, incarnation);
    expect(STORE_GET, 60000, 700, 1, -ENOENT);
    expect(STORE_GET, 60001, 701, FULL - 1, 0);
    expect(STORE_DROP, 60000, 700, FULL, 0);
}

static int set_up(void **state)
{
    (void)state;
    options.loop = loop_create();
    open_store();
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    store->holds_nothing = true;
    store_close(store);
    loop_destroy(options.loop);
    return 0;
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_describes_itself),
        cmocka_unit_test(pages_come_back_until_dropped),
        cmocka_unit_test(a_check_vouches_only_for_a_store_with_the_pages),
        cmocka_unit_test(requests_are_safe_to_repeat),
        cmocka_unit_test(equal_pages_are_dropped_one_holder_at_a_time),
        cmocka_unit_test(each_item_has_its_own_status),
        cmocka_unit_test(a_group_need_not_deduplicate),
        cmocka_unit_test(many_requests_may_be_in_flight),
        cmocka_unit_test(random_requests_agree_with_a_model),
        cmocka_unit_test(pages_outlive_the_connection),
    };
    static char spill[] = "spill:/tmp/memblade-test-XXXXXX";
    if (argc < 2)
        close(mkstemp(strchr(spill, '/')));
    options.uri = argc < 2 ? spill : argv[1];
    options.key_file = argc > 2 ? argv[2] : NULL;
    options.insecure = !options.key_file;
    int failures = cmocka_run_group_tests(tests, set_up, tear_down);
    if (argc < 2)
        unlink(strchr(spill, '/'));
    return failures;
}
