/* What is particular to the spill file. test_store.c has the rest. */
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/file.h"
#include "store_client.h"

#define FULL STORE_BATCH_PAGES

static char uri[64];
static char *path;
static int fd;
static struct store_options options;
static struct store *store;
static struct batch batch;

static int set_up(void **state)
{
    (void)state;
    strcpy(uri, "spill:/tmp/memblade-test-XXXXXX");
    path = strchr(uri, '/');
    fd = mkstemp(path);
    fchmod(fd, 0644);
    options = (struct store_options){.uri = uri, .loop = loop_create(), .host_id = 1};
    return 0;
}

static bool reopen(void)
{
    if (store)
        store_close(store);
    store = store_open(&options);
    return store;
}

static int tear_down(void **state)
{
    (void)state;
    if (store)
        store_close(store);
    store = NULL;
    loop_destroy(options.loop);
    close(fd);
    return unlink(path);
}

static void expect(enum store_verb verb, uint64_t key, uint32_t count, int status)
{
    batch_prepare(&batch, verb, key, key, count);
    batch_run(&batch, store, options.loop);
    batch_expect(&batch, key, status);
}

static struct stat file_status(void)
{
    struct stat status;
    assert_int_equal(fstat(fd, &status), 0);
    return status;
}

static void flip_bit(uint64_t offset)
{
    char byte;
    assert_int_equal(file_read_at(fd, &byte, 1, offset), 0);
    byte ^= 2;
    assert_int_equal(file_write_at(fd, &byte, 1, offset), 0);
    fsync(fd);
}

static void it_is_private_and_ends_empty(void **state)
{
    (void)state;
    assert_true(reopen());
    assert_int_equal(file_status().st_mode & 0777, 0600);
    expect(STORE_PUT, 1, FULL, 0);
    expect(STORE_DROP, 1, FULL, 0);
    assert_true(reopen());
    assert_int_equal(file_status().st_size, PAGE_BYTES);
}

static void a_foreign_file_is_left_untouched(void **state)
{
    (void)state;
    uint64_t page[KEYED_WORDS];
    keyed_fill(page, 5);
    for (size_t length = 8; length <= PAGE_BYTES; length *= 512) {
        assert_int_equal(file_write_at(fd, page, length, 0), 0);
        assert_false(reopen());
        assert_int_equal(file_status().st_size, length);
        assert_int_equal(file_status().st_mode & 0777, 0644);
    }
    assert_int_equal(file_read_at(fd, page, PAGE_BYTES, 0), 0);
    assert_true(keyed_matches(page, 5));
}

static void a_damaged_header_or_another_version_is_refused(void **state)
{
    (void)state;
    assert_true(reopen());
    expect(STORE_PUT, 1, FULL, 0);
    for (uint64_t offset = 16; offset <= 32; offset += 16) {
        flip_bit(offset);
        assert_false(reopen());
        flip_bit(offset);
    }
    assert_true(reopen());
    expect(STORE_GET, 1, FULL, 0);
}

static void another_hosts_pages_are_not_overwritten(void **state)
{
    (void)state;
    assert_true(reopen());
    assert_null(store_open(&options));
    expect(STORE_PUT, 1, 1, 0);
    options.host_id = 2;
    assert_false(reopen());
    options.host_id = 1;
    assert_true(reopen());
    expect(STORE_GET, 1, 1, 0);
    options.holds_nothing = options.has_new_state = true;
    assert_false(reopen()); /* the wrong state folder */
    options.has_new_state = false;
    assert_true(reopen());
    expect(STORE_GET, 1, 1, -ENOENT);
    options.host_id = 2;
    assert_true(reopen());
}

static void a_flipped_bit_fails_only_its_page(void **state)
{
    (void)state;
    assert_true(reopen());
    expect(STORE_PUT, 1, FULL, 0);
    flip_bit(2 * PAGE_BYTES + 99);
    expect(STORE_GET, 1, 1, -EIO);
    expect(STORE_GET, 2, FULL - 1, 0);
}

static void a_file_that_cannot_grow_keeps_what_it_has(void **state)
{
    (void)state;
    struct rlimit before;
    assert_true(reopen());
    getrlimit(RLIMIT_FSIZE, &before);
    expect(STORE_PUT, 1, FULL, 0);
    /* Silenced, since standard error may be a file, which the limit would hit too. */
    int saved_stderr = dup(STDERR_FILENO);
    close(STDERR_FILENO);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){100 * PAGE_BYTES, before.rlim_max});
    batch_prepare(&batch, STORE_PUT, 100, 100, FULL);
    batch_run(&batch, store, options.loop);
    setrlimit(RLIMIT_FSIZE, &before);
    dup2(saved_stderr, STDERR_FILENO);
    close(saved_stderr);
    batch_expect(&batch, 100, -ENOSPC);
    assert_true(reopen());
    expect(STORE_GET, 100, FULL, -ENOENT);
    expect(STORE_GET, 1, FULL, 0);
    expect(STORE_PUT, 100, FULL, 0);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(it_is_private_and_ends_empty),
        TEST(a_foreign_file_is_left_untouched),
        TEST(a_damaged_header_or_another_version_is_refused),
        TEST(another_hosts_pages_are_not_overwritten),
        TEST(a_flipped_bit_fails_only_its_page),
        TEST(a_file_that_cannot_grow_keeps_what_it_has),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
