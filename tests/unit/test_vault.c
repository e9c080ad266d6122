/* The vault against blades that fail in one way at a time. */
#include "vault_rig.h"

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

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(pages_go_where_the_room_is),
        TEST(full_blades_refuse_or_spill),
        TEST(a_stalled_blade_is_passed_over),
        TEST(mirrors_are_rebuilt_and_the_surplus_dropped),
        TEST(a_bad_copy_is_repaired),
        TEST(only_damaged_pages_of_a_living_blade_are_lost),
        TEST(reads_wait_for_a_blade_until_it_is_declared_lost),
        TEST(a_cancelled_get_writes_nothing),
        TEST(room_is_given_back_to_a_blade_then_to_the_owner),
        TEST(orphaned_deposits_are_dropped),
        TEST(a_blade_that_forgot_the_host_is_a_new_one),
        TEST(two_addresses_of_one_blade_are_not_two_copies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
