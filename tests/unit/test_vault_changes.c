/* Keeping deposits, and what an operator can change while the vault runs. */
#include "vault_rig.h"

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

static void blades_are_added_and_removed_while_running(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    options.blades[0] = "shm:2";
    options.blade_count = options.copies = 2;
    assert_null(vault_reload(vault, &options));
    assert_int_not_equal(put_again(0), deposits[0]);
    vault_drop(vault, request.pages[0].deposit);
    EVENTUALLY(statistic("blades") == 2 && mock_pages(1) == PAGES && mock_pages(2) == PAGES);
    assert_int_equal(mock_pages(0), 0);
    assert_int_equal(get_all(), 0);

    options.blades[1] = "shm:1x";
    assert_null(vault_reload(vault, &options));
    EVENTUALLY(statistic("blades") == 2 && statistic("alarms") == 0);
    assert_int_equal(mock_pages(1), PAGES);
}

static void a_bad_list_changes_nothing(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    const struct vault_options bad[] = {
        {.blades = {"shm:1", "nonsense"}, .blade_count = 2},
        {.blades = {"shm:1", "shm:1"}, .blade_count = 2},
        {.blades = {"shm:1", "tcp://blade.invalid:0"}, .blade_count = 2},
        {.blades = {"shm:1"}, .blade_count = 1, .copies = 2},
        {.blades = {"shm:1"}, .blade_count = 1, .spill = "/nonesuch/spill"},
    };
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        assert_non_null(vault_reload(vault, &bad[i]));
        assert_int_equal(statistic("blades"), 1);
        assert_int_equal(put_again(0), deposits[0]);
    }
    assert_int_equal(mock_pages(0), PAGES);
}

static void the_only_blade_is_drained_into_local_memory(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    assert_non_null(drain("shm:0"));
    struct vault_drain waiter = {.done = drain_done, .fits_at_home = true};
    is_done = false;
    assert_null(vault_drain(vault, "shm:0", &waiter));
    assert_false(vault_has_plenty(vault));
    EVENTUALLY(is_done);
    assert_null(drain_error);
    assert_int_equal(taken_back, PAGES);
    assert_int_equal(mock_pages(0), 0);
}

static void a_loss_is_foreseen_without_being_caused(void **state)
{
    (void)state;
    open_vault(2, 1);
    put_all();
    struct vault_loss loss;
    assert_non_null(vault_foresee_loss(vault, "shm:0", &loss));
    set_down(0, true);
    assert_null(vault_foresee_loss(vault, "shm:0", &loss));
    for (unsigned page = 0; page < PAGES; page++)
        assert_int_equal(vault_would_lose(vault, &loss, deposits[page]),
                         mock_find_seed(0, page) != NULL);
    set_down(0, false);
    assert_int_equal(get_all(), 0);
}

static void the_table_grows_past_its_mapping(void **state)
{
    (void)state;
    open_vault(1, 1);
    put_all();
    uint64_t before = vault_memory(vault).overhead_bytes;
    vault_reserve(vault, 100000);
    assert_true(vault_memory(vault).overhead_bytes > before + MIB(4));
    assert_int_equal(get_all(), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_drained_blade_stays_empty_across_a_restart),
        TEST(an_unchanged_page_is_not_written_again),
        TEST(a_doubtful_copy_is_not_kept),
        TEST(blades_are_added_and_removed_while_running),
        TEST(a_bad_list_changes_nothing),
        TEST(the_only_blade_is_drained_into_local_memory),
        TEST(a_loss_is_foreseen_without_being_caused),
        TEST(the_table_grows_past_its_mapping),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
