/* The database workload: its mix, its skew, and that its checks pass and can fail. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <stdlib.h>
#include <unistd.h>

#include "tpcc/database.h"
#include "tpcc/terminal.h"

#define SCALE 2

static struct tpcc_reply check(struct database *database)
{
    return database_answer(database,
                           &(struct tpcc_request){.version = TPCC_VERSION, .kind = TPCC_CHECK_ALL});
}

/* Returns the number of orders that were entered. */
static int64_t transact(struct database *database, int count, int *rolled_back)
{
    struct tpcc_random random = {1};
    int64_t orders = 0;
    for (int i = 0; i < count; i++) {
        struct tpcc_request request = tpcc_next_request(&random, SCALE);
        struct tpcc_reply reply = database_answer(database, &request);
        assert_in_range(reply.status, TPCC_DONE, TPCC_ROLLED_BACK);
        if (request.kind == TPCC_ORDER_STATUS)
            assert_in_range(reply.value, TPCC_MIN_LINES, TPCC_MAX_LINES);
        orders += request.kind == TPCC_NEW_ORDER && reply.status == TPCC_DONE;
        *rolled_back += reply.status == TPCC_ROLLED_BACK;
    }
    return orders;
}

static void the_mix_is_standard(void **state)
{
    (void)state;
    static const int percent[] = {45, 43, 4, 4, 4};
    int counts[5] = {0};
    struct tpcc_random random = {2};
    for (int i = 0; i < 100000; i++)
        counts[tpcc_next_request(&random, TPCC_FULL_SCALE).kind]++;
    for (size_t kind = 0; kind < COUNT_OF(counts); kind++)
        assert_in_range(counts[kind], percent[kind] * 1000 - 500, percent[kind] * 1000 + 500);
}

static int descending(const void *a, const void *b)
{
    return *(const int *)b - *(const int *)a;
}

/* NURand(8191, 1, 100000) sends about 84% of accesses to the hottest fifth of the items. */
static void items_are_skewed(void **state)
{
    (void)state;
    static int counts[100000];
    struct tpcc_random random = {3};
    for (int i = 0; i < 4000000; i++)
        counts[tpcc_random_item(&random, TPCC_FULL_SCALE) - 1]++;
    qsort(counts, COUNT_OF(counts), sizeof(counts[0]), descending);
    int hottest = 0;
    for (size_t i = 0; i < COUNT_OF(counts) / 5; i++)
        hottest += counts[i];
    assert_in_range(hottest / 40000, 82, 86);
}

static void a_restored_database_stays_consistent(void **state)
{
    (void)state;
    char path[] = "/tmp/memblade-tpcc-XXXXXX";
    close(mkstemp(path));
    struct database *database = database_populate(1, SCALE);
    database_save(database, path);
    database_close(database);
    database = database_restore(path);
    unlink(path);

    assert_int_equal(check(database).status, TPCC_DONE);
    int rolled_back = 0;
    int64_t orders = transact(database, 3000, &rolled_back);
    assert_in_range(rolled_back, 3, 30);
    struct tpcc_reply reply = check(database);
    assert_int_equal(reply.status, TPCC_DONE);
    assert_int_equal(reply.value, orders);
    database_close(database);
}

static void each_condition_finds_its_damage(void **state)
{
    (void)state;
    static const char *const damage[] = {
        [1] = "UPDATE warehouse SET ytd = ytd + 1",
        [2] = "UPDATE district SET next_order = next_order + 1 WHERE id = 3",
        [3] = "INSERT INTO new_order VALUES (3, 1)",
        [4] = "DELETE FROM order_line WHERE district = 3 AND order_id = 1 AND number = 1",
        [5] = "UPDATE orders SET carrier = NULL WHERE id = 1",
        [6] = "UPDATE orders SET line_count = line_count + 2 * id - 3 WHERE id <= 2",
        [7] = "UPDATE order_line SET delivered = NULL WHERE order_id = 1",
        [8] = "DELETE FROM history WHERE rowid = 1",
        [9] = "UPDATE history SET district = 2 WHERE rowid = 1",
        [10] = "UPDATE customer SET balance = balance + 1 WHERE rowid = 1",
        [11] = "UPDATE customer SET delivery_count = delivery_count + 1 WHERE rowid = 1",
        [12] = "UPDATE customer SET ytd_payment = ytd_payment + 1 WHERE rowid = 1",
        [13] = "UPDATE stock SET ytd = ytd + 1 WHERE item = 1",
    };
    struct database *database = database_populate(1, SCALE);
    int rolled_back = 0;
    transact(database, 200, &rolled_back);
    for (size_t condition = 1; condition < COUNT_OF(damage); condition++) {
        database_script(database, "BEGIN");
        database_script(database, damage[condition]);
        struct tpcc_reply reply = check(database);
        assert_int_equal(reply.status, TPCC_INCONSISTENT);
        assert_int_equal(reply.value, condition);
        database_script(database, "ROLLBACK");
    }
    database_close(database);
}

static void bad_requests_are_refused(void **state)
{
    (void)state;
    static const struct tpcc_request bad[] = {
        {.version = TPCC_VERSION + 1, .kind = TPCC_HELLO},
        {.version = TPCC_VERSION, .kind = 99, .district = 1},
        {.version = TPCC_VERSION, .kind = TPCC_PAYMENT, .district = 11},
        {.version = TPCC_VERSION, .kind = TPCC_PAYMENT, .district = 1, .customer = 3001},
        {.version = TPCC_VERSION, .district = 1, .customer = 1, .line_count = 16},
    };
    struct database *database = database_populate(1, 1);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(database_answer(database, &bad[i]).status, TPCC_BAD_REQUEST);
    database_close(database);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_mix_is_standard),
        cmocka_unit_test(items_are_skewed),
        cmocka_unit_test(a_restored_database_stays_consistent),
        cmocka_unit_test(each_condition_finds_its_damage),
        cmocka_unit_test(bad_requests_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
