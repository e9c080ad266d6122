/* The vault against blades that fail in one way at a time. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "base/file.h"
#include "base/log.h"
#include "host/vault/vault.h"
#include "mock_blade.h"
#include "store_client.h"

#define PAGES 256
#define EVENTUALLY(condition) STEP_UNTIL(loop, condition)

static char folder[64];
static struct loop *loop;
static struct vault *vault;
static struct vault_options options;
static uint32_t deposits[PAGES]; /* page i has seed i */
static unsigned taken_back;
static struct vault_request request;
static uint64_t buffers[VAULT_BATCH_PAGES][KEYED_WORDS];
static bool is_done;
static const char *drain_error;

static bool take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page)
{
    (void)owner;
    assert_int_equal(deposits[tag], deposit);
    assert_true(keyed_matches(page, tag));
    deposits[tag] = 0;
    taken_back++;
    vault_drop(vault, deposit);
    return true;
}

static void open_vault(size_t blades, uint64_t copies)
{
    static struct vault_owner owner = {take_back};
    options.blade_count = blades;
    options.copies = copies;
    vault = vault_open(loop, &options, folder, &owner);
    assert_non_null(vault);
}

static int set_up(void **state)
{
    (void)state;
    strcpy(folder, "/tmp/memblade-test-XXXXXX");
    assert_non_null(mkdtemp(folder));
    loop = loop_create();
    options = (struct vault_options){.blades = {"shm:0", "shm:1", "shm:2"}, .is_private = true};
    taken_back = 0;
    mock_reset();
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    vault_close(vault, false);
    loop_destroy(loop);
    return file_remove_tree(folder);
}

/* A number, or the length of a list. */
static uint64_t statistic(const char *name)
{
    json_t *stats = json_object();
    vault_describe(vault, stats);
    json_t *value = json_object_get(stats, name);
    assert_non_null(value);
    uint64_t result = json_array_size(value) + (uint64_t)json_integer_value(value);
    json_decref(stats);
    return result;
}

static void request_done(struct vault_request *finished)
{
    (void)finished;
    is_done = true;
}

static void prepare(unsigned first, unsigned count)
{
    is_done = false;
    request = (struct vault_request){.group = 1, .count = count, .done = request_done};
    for (unsigned i = 0; i < count; i++)
        request.pages[i] = (struct vault_page){
            .data = buffers[i], .tag = first + i, .deposit = deposits[first + i]};
}

/* Returns how many were stored. */
static unsigned put_all(void)
{
    memset(deposits, 0, sizeof(deposits));
    unsigned stored = 0;
    for (unsigned first = 0; first < PAGES; first += 8) {
        prepare(first, 8);
        for (unsigned i = 0; i < 8; i++) {
            keyed_fill(buffers[i], first + i);
            request.pages[i].checksum = page_checksum(buffers[i]);
        }
        vault_put(vault, &request);
        assert_false(is_done);
        EVENTUALLY(is_done);
        for (unsigned i = 0; i < 8; i++)
            stored += (deposits[first + i] = request.pages[i].deposit) != 0;
    }
    return stored;
}

static void start_get(unsigned page)
{
    prepare(page, 1);
    memset(buffers[0], 0xff, PAGE_BYTES);
    vault_get(vault, &request);
}

/* Returns how many were lost. */
static unsigned get_all(void)
{
    unsigned lost = 0;
    for (unsigned page = 0; page < PAGES; page++) {
        if (!deposits[page])
            continue;
        start_get(page);
        EVENTUALLY(is_done);
        assert_true(request.pages[0].lost || keyed_matches(buffers[0], page));
        lost += request.pages[0].lost;
    }
    return lost;
}

static void set_down(int blade, bool is_down)
{
    mock_blades[blade].is_down = is_down;
    mock_announce(blade);
}

static void set_grant(int blade, uint32_t pages)
{
    mock_blades[blade].grant_pages = pages;
    mock_announce(blade);
}

static void drain_done(struct vault_drain *drain, const char *error)
{
    (void)drain;
    drain_error = error;
    is_done = true;
}

static const char *drain(const char *uri)
{
    struct vault_drain waiter = {.done = drain_done};
    is_done = false;
    const char *refusal = vault_drain(vault, uri, &waiter);
    assert_false(is_done);
    EVENTUALLY(refusal || is_done);
    return refusal ? refusal : drain_error;
}

static void pages_go_where_the_room_is(void **state)
{
    (void)state;
    set_grant(1, 16);
    open_vault(3, 1);
    assert_int_equal(put_all(), PAGES);
    assert_true(mock_pages(0) > 0 && mock_pages(2) > 0);
    assert_int_equal(mock_pages(0) + mock_pages(1) + mock_pages(2), PAGES);
    assert_int_not_equal(vault_place(vault, deposits[0]).arena, 0);
    assert_int_equal(get_all(), 0);
}

static void full_blades_refuse_or_spill(void **state)
{
    (void)state;
    set_grant(0, 100);
    open_vault(1, 1);
    assert_int_equal(put_all(), 100);
    assert_true(vault_close(vault, true));
    assert_int_equal(mock_pages(0), 0);
    char *spill = must_format("%s/spill", folder);
    options.spill = spill;
    open_vault(1, 1);
    free(spill);
    EVENTUALLY(put_all() == PAGES); /* a busy disk may make a put give up */
    assert_true(statistic("spill_bytes") >= (PAGES - 100) * PAGE_BYTES);
    assert_int_equal(get_all(), 0);
}

static void a_stalled_blade_is_passed_over(void **state)
{
    (void)state;
    open_vault(2, 2);
    put_all();
    for (int blade = 0; blade < 2; blade++) {
        mock_blades[blade].is_stalled = true;
        assert_int_equal(get_all(), 0);
        assert_int_equal(put_all(), PAGES);
        mock_blades[blade].is_stalled = false;
        mock_announce(blade);
        EVENTUALLY(statistic("missing_copies") == 0);
    }
}

static void mirrors_are_rebuilt_and_the_surplus_dropped(void **state)
{
    (void)state;
    open_vault(3, 2);
    put_all();
    set_down(0, true);
    assert_int_equal(get_all(), 0);
    EVENTUALLY(statistic("missing_copies") == 0 && mock_pages(1) + mock_pages(2) == 2 * PAGES);
    set_down(0, false);
    EVENTUALLY(mock_pages(0) + mock_pages(1) + mock_pages(2) == 2 * PAGES);
    mock_wipe(1);
    EVENTUALLY(mock_pages(0) + mock_pages(1) + mock_pages(2) == 2 * PAGES && !statistic("alarms"));
    assert_int_equal(get_all(), 0);
}

static void a_bad_copy_is_repaired(void **state)
{
    (void)state;
    open_vault(2, 2);
    put_all();
    mock_find_seed(0, 5)->seed = 9999;
    mock_blades[1].is_stalled = true;
    start_get(5);
    EVENTUALLY(statistic("checksum_errors") == 1);
    assert_false(is_done);
    mock_blades[1].is_stalled = false;
    mock_announce(1);
    EVENTUALLY(is_done && mock_find_seed(0, 5) && !statistic("alarms"));
    assert_true(keyed_matches(buffers[0], 5));
    assert_int_equal(statistic("repairs"), 1);
    assert_int_equal(mock_pages(0), PAGES);
}

static void only_damaged_pages_of_a_living_blade_are_lost(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    assert_non_null(vault_declare_lost(vault, "shm:0"));
    mock_find_seed(0, 5)->seed = 9999;
    mock_find_seed(0, 6)->key = 0;
    start_get(5);
    EVENTUALLY(statistic("waiting_reads") == 1 && statistic("alarms") == 1);
    assert_null(vault_declare_lost(vault, "shm:0"));
    EVENTUALLY(is_done);
    assert_int_equal(get_all(), 2);
}

static void reads_wait_for_a_blade_until_it_is_declared_lost(void **state)
{
    (void)state;
    open_vault(2, 1);
    put_all();
    unsigned doomed = mock_pages(0);
    unsigned page = 0;
    while (!mock_find_seed(0, page))
        page++;
    set_down(0, true);
    start_get(page);
    EVENTUALLY(statistic("waiting_reads") == 1);
    set_down(0, false);
    EVENTUALLY(is_done);
    assert_true(keyed_matches(buffers[0], page));
    mock_wipe(0);
    start_get(page);
    EVENTUALLY(statistic("waiting_reads") == 1 && statistic("unreachable_pages") == doomed);
    assert_int_equal(statistic("missing_copies"), 0);
    assert_non_null(vault_declare_lost(vault, "shm:7"));
    assert_null(vault_declare_lost(vault, "shm:0"));
    EVENTUALLY(is_done);
    assert_int_equal(get_all(), doomed);
}

static void a_cancelled_get_writes_nothing(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    start_get(3);
    vault_cancel_get(vault, &request);
    vault_drop(vault, deposits[3]);
    EVENTUALLY(mock_pages(0) == PAGES - 1);
    assert_false(is_done);
    assert_int_equal(buffers[0][0], UINT64_MAX);
}

static void a_drained_blade_stays_empty_across_a_restart(void **state)
{
    (void)state;
    open_vault(2, 1);
    put_all();
    set_grant(1, mock_pages(1));
    assert_non_null(drain("shm:0"));
    set_grant(1, MOCK_SLOTS);
    assert_null(drain("shm:0"));
    assert_int_equal(mock_pages(0), 0);
    assert_non_null(drain("shm:1"));
    assert_int_equal(get_all(), 0);
    vault_close(vault, false);
    open_vault(2, 1);
    put_all();
    assert_int_equal(mock_pages(0), 0);
    assert_null(vault_undrain(vault, "shm:0"));
    put_all();
    assert_true(mock_pages(0) > 0);
}

static void room_is_given_back_to_a_blade_then_to_the_owner(void **state)
{
    (void)state;
    set_grant(1, 0);
    open_vault(2, 1);
    put_all();
    set_grant(1, 64);
    set_grant(0, 100);
    EVENTUALLY(mock_pages(0) <= 100);
    assert_int_equal(mock_pages(1), 64);
    assert_int_equal(taken_back, PAGES - 64 - 100);
    assert_int_equal(get_all(), 0);
}

static void orphaned_deposits_are_dropped(void **state)
{
    (void)state;
    open_vault(2, 2);
    put_all();
    assert_false(vault_close(vault, false));
    open_vault(2, 2);
    for (unsigned page = 0; page < PAGES; page++)
        if (page % 4 == 0)
            assert_true(vault_adopt(vault, deposits[page]));
        else
            deposits[page] = 0;
    assert_false(vault_adopt(vault, 99999));
    vault_finish_recovery(vault);
    EVENTUALLY(mock_pages(0) == PAGES / 4 && mock_pages(1) == PAGES / 4);
    assert_int_equal(get_all(), 0);
}

static void a_blade_that_forgot_the_host_is_a_new_one(void **state)
{
    (void)state;
    open_vault(2, 2);
    put_all();
    set_down(0, true);
    memset(mock_blades[0].slots, 0, sizeof(mock_blades[0].slots));
    set_down(0, false);
    EVENTUALLY(mock_pages(0) == PAGES);
}

static void two_addresses_of_one_blade_are_not_two_copies(void **state)
{
    (void)state;
    options.blades[1] = "shm:0x";
    open_vault(2, 2);
    put_all();
    assert_int_equal(statistic("blades"), 1);
    assert_int_equal(statistic("missing_copies"), PAGES);
}

/* Offers a page's deposit for keeping, and returns the put's result. */
static uint32_t put_again(unsigned page)
{
    prepare(page, 1);
    keyed_fill(buffers[0], page);
    request.pages[0].checksum = page_checksum(buffers[0]);
    vault_put(vault, &request);
    EVENTUALLY(is_done);
    return request.pages[0].deposit;
}

static void an_unchanged_page_is_not_written_again(void **state)
{
    (void)state;
    open_vault(2, 2);
    put_all();
    for (unsigned page = 0; page < PAGES; page++)
        assert_int_equal(put_again(page), deposits[page]);
    assert_int_equal(statistic("kept_pages"), PAGES);
    assert_int_equal(mock_pages(0) + mock_pages(1), 2 * PAGES);
    deposits[1] = deposits[2];
    assert_int_not_equal(put_again(1), deposits[2]);
}

static void a_doubtful_copy_is_not_kept(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    mock_find_seed(0, 1)->key = 0;
    assert_int_not_equal(put_again(1), deposits[1]);
    assert_non_null(mock_find_seed(0, 1));

    mock_find_seed(0, 2)->seed = 9999;
    start_get(2);
    EVENTUALLY(statistic("waiting_reads") == 1);
    vault_cancel_get(vault, &request);
    assert_int_not_equal(put_again(2), deposits[2]);

    mock_blades[0].is_stalled = true;
    assert_int_equal(put_again(3), 0);
    mock_blades[0].is_stalled = false;
    mock_announce(0);
    EVENTUALLY(put_again(3) == deposits[3]);

    mock_blades[0].is_down = true; /* and nobody has been told yet */
    assert_int_equal(put_again(4), 0);
    assert_int_equal(statistic("kept_pages"), 1);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(pages_go_where_the_room_is),
        TEST(an_unchanged_page_is_not_written_again),
        TEST(a_doubtful_copy_is_not_kept),
        TEST(full_blades_refuse_or_spill),
        TEST(a_stalled_blade_is_passed_over),
        TEST(mirrors_are_rebuilt_and_the_surplus_dropped),
        TEST(a_bad_copy_is_repaired),
        TEST(only_damaged_pages_of_a_living_blade_are_lost),
        TEST(reads_wait_for_a_blade_until_it_is_declared_lost),
        TEST(a_cancelled_get_writes_nothing),
        TEST(a_drained_blade_stays_empty_across_a_restart),
        TEST(room_is_given_back_to_a_blade_then_to_the_owner),
        TEST(orphaned_deposits_are_dropped),
        TEST(a_blade_that_forgot_the_host_is_a_new_one),
        TEST(two_addresses_of_one_blade_are_not_two_copies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
