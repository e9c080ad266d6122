/* A blade and its hosts' stores on one loop, over real connections. */
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "blade/server.h"
#include "blade_pages.h"
#include "net/fabric.h"
#include "proto/arena_read.h"
#include "store/store.h"

#define GROUP 5
#define BATCH STORE_BATCH_PAGES

#define WAIT_FOR(condition)                                                                        \
    for (uint64_t deadline = now_ns() + SECONDS(60); !(condition);                                 \
         loop_step(loop, MILLISECONDS(20)))                                                        \
    assert_true(now_ns() < deadline)

static struct loop *loop;
static struct server server;
static struct blade_options options;
static struct store *stores[4];
static size_t store_count;
static char folder[64];
static char uri[128];
static char key_files[4][96]; /* two tenants, a stranger, and the blade's */
static char pages[BATCH][PAGE_BYTES];
static struct store_request request;
static bool is_done;

static int set_up(void **state)
{
    (void)state;
    snprintf(folder, sizeof(folder), "/dev/shm/memblade-test-XXXXXX");
    assert_non_null(mkdtemp(folder));
    char both[512];
    size_t length = 0;
    for (int i = 0; i < 4; i++)
        snprintf(key_files[i], sizeof(key_files[i]), "%s/key%d", folder, i);
    for (int i = 0; i < 4; i++)
        assert_true(key_file_create(key_files[i], NULL));
    for (int i = 0; i < 2; i++)
        length += file_read_text(key_files[i], both + length, sizeof(both) - length);
    FILE *file = fopen(key_files[3], "w");
    fputs(both, file);
    fclose(file);
    loop = loop_create();
    options = (struct blade_options){
        .listen = {uri}, .listen_count = 1, .capacity_bytes = MIB(16), .compress = true};
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    for (; store_count > 0; store_count--)
        stores[store_count - 1]->ops->close(stores[store_count - 1]);
    if (server.loop)
        server_close(&server);
    server.loop = NULL;
    loop_destroy(loop);
    return file_remove_tree(folder);
}

static void start_locally(void)
{
    snprintf(uri, sizeof(uri), "shm:%s/socket", folder);
    assert_true(server_open(&server, loop, &options));
}

/* Tries ports below the range that the kernel hands out, until one is free. */
static void start_on_network(const char *prefix, const char *suffix)
{
    options.key_file = options.insecure ? NULL : key_files[3];
    for (int attempt = 0; attempt < 20; attempt++) {
        uint16_t number;
        fill_random(&number, sizeof(number));
        snprintf(uri, sizeof(uri), "%s:%d%s", prefix, 21000 + number % 10000, suffix);
        if (server_open(&server, loop, &options))
            return;
        server_close(&server);
        server.loop = NULL;
    }
    fail_msg("cannot listen on %s", uri);
}

static struct store *open_store(struct store_options wanted)
{
    wanted.uri = uri;
    wanted.loop = loop;
    wanted.timeout_ns = SECONDS(60);
    wanted.insecure = !wanted.key_file;
    struct store *store = stores[store_count++] = wire_store_open(&wanted);
    assert_non_null(store);
    return store;
}

static struct store *join(struct store_options wanted)
{
    struct store *store = open_store(wanted);
    WAIT_FOR(store->status.up);
    return store;
}

static void on_done(struct store_request *finished)
{
    (void)finished;
    is_done = true;
}

/* A key's content follows from the key. Returns how many items succeeded. */
static uint32_t run(struct store *store, enum store_verb verb, uint64_t first, uint32_t count)
{
    request = (struct store_request){verb, GROUP, true, count, .done = on_done};
    for (uint32_t i = 0; i < count; i++)
        request.items[i] = (struct store_item){
            .key = first + i, .checksum = make_page(pages[i], first + i), .page = pages[i]};
    if (verb == STORE_GET)
        memset(pages, 0, sizeof(pages));
    is_done = false;
    store->ops->submit(store, &request);
    assert_false(is_done);
    WAIT_FOR(is_done);
    uint32_t good = 0;
    for (uint32_t i = 0; i < count; i++) {
        good += request.items[i].status == 0;
        if (request.items[i].status == 0)
            assert_int_equal(page_checksum(pages[i]), request.items[i].checksum);
    }
    return good;
}

static bool reads_directly(struct store *store)
{
    struct arena_reader reader;
    const struct store_item *item = &request.items[0];
    return arena_reader_open(&reader, store->ops->arena(store, GROUP)) == 0 &&
           arena_read(&reader, item->place, item->checksum, pages[1]);
}

static void test_direct_reads_outlast_the_blade_and_its_restart(void **state)
{
    (void)state;
    options.state_dir = folder;
    start_locally();
    struct store *store = join((struct store_options){.host_id = 1});
    uint64_t incarnation = store->status.incarnation;
    assert_int_equal(run(store, STORE_PUT, 1, BATCH), BATCH);
    server_close(&server);
    WAIT_FOR(!store->status.up);
    assert_true(reads_directly(store));
    start_locally();
    WAIT_FOR(store->status.up);
    assert_int_equal(store->status.incarnation, incarnation);
    assert_true(reads_directly(store));
    assert_int_equal(run(store, STORE_DROP, 1, BATCH), BATCH);
    WAIT_FOR(server.pool.arena_count == 0);
    assert_int_equal(store->ops->arena(store, GROUP), -1);
    WAIT_FOR(!server.tick.active && !server.tidy.active && !server.rebalance.active);
}

static void test_a_backing_file_is_never_lent(void **state)
{
    (void)state;
    char path[96];
    snprintf(path, sizeof(path), "%s/pool", folder);
    options.backing = path;
    start_locally();
    struct store *store = join((struct store_options){.host_id = 1});
    assert_int_equal(run(store, STORE_PUT, 1, 1), 1);
    assert_int_equal(request.items[0].place, 0);
    assert_int_equal(store->ops->arena(store, GROUP), -1);
}

static void test_a_slow_link_delays_replies(void **state)
{
    (void)state;
    options.latency_ns = MILLISECONDS(20);
    options.bytes_per_second = BATCH * PAGE_BYTES * 20;
    start_locally();
    struct store *store = join((struct store_options){.host_id = 1});
    assert_int_equal(run(store, STORE_PUT, 1, BATCH), BATCH);
    assert_int_equal(request.items[0].place, 0);
    uint64_t start = now_ns();
    assert_int_equal(run(store, STORE_GET, 1, BATCH), BATCH);
    assert_true(now_ns() - start >= MILLISECONDS(70));
}

static void test_a_minimum_is_taken_back_from_a_borrower(void **state)
{
    (void)state;
    options.compress = false;
    options.capacity_bytes = MIB(4);
    start_locally();
    struct store *first = join((struct store_options){.host_id = 1});
    uint64_t key = 1;
    while (run(first, STORE_PUT, key, BATCH) == BATCH)
        key += BATCH;
    assert_int_equal(request.items[0].status, -ENOSPC);
    assert_int_equal(first->status.used_bytes, MIB(4));

    struct store *second = join((struct store_options){.host_id = 2, .min_bytes = MIB(3)});
    WAIT_FOR(first->status.grant_bytes == MIB(1));
    while (first->status.used_bytes > first->status.grant_bytes) {
        key -= BATCH;
        assert_int_equal(run(first, STORE_GET, key, BATCH), BATCH);
        run(first, STORE_DROP, key, BATCH);
    }
    assert_int_equal(run(first, STORE_PUT, 9000, 1), 0);
    WAIT_FOR(second->status.room_bytes == MIB(3));
    for (key = 10000; second->status.used_bytes < MIB(3); key += BATCH)
        assert_int_equal(run(second, STORE_PUT, key, BATCH), BATCH);
}

static void test_a_new_session_ends_the_old_one(void **state)
{
    (void)state;
    start_locally();
    struct store *old = join((struct store_options){.host_id = 1});
    assert_int_equal(run(old, STORE_PUT, 1, 1), 1);
    uint64_t session = TAILQ_FIRST(&server.hosts)->session;
    open_store((struct store_options){.host_id = 1});
    WAIT_FOR(!old->status.up);
    assert_int_not_equal(TAILQ_FIRST(&server.hosts)->session, session);
    assert_int_equal(server.pool.totals.pages, 1);
}

static void test_only_an_absent_host_expires(void **state)
{
    (void)state;
    options.expire_ns = MILLISECONDS(50);
    start_locally();
    for (uint64_t id = 1; id <= 2; id++)
        assert_int_equal(run(join((struct store_options){.host_id = id}), STORE_PUT, 1, 8), 8);
    store_count--;
    stores[1]->ops->close(stores[1]);
    WAIT_FOR(server.expired_hosts == 1);
    assert_int_equal(server.pool.totals.pages, 8);
    assert_int_equal(run(stores[0], STORE_GET, 1, 8), 8);
}

static void check_tenants(void)
{
    struct store *first = join((struct store_options){.host_id = 1, .key_file = key_files[0]});
    struct store *second = join((struct store_options){.host_id = 2, .key_file = key_files[0]});
    struct store *other = join((struct store_options){.host_id = 1, .key_file = key_files[1]});
    assert_int_equal(run(first, STORE_PUT, 1, BATCH), BATCH);
    for (size_t i = 1; i < 3; i++) {
        assert_int_equal(run(stores[i], STORE_GET, 1, BATCH), 0);
        run(stores[i], STORE_DROP, 1, BATCH);
    }
    assert_int_equal(run(second, STORE_PUT, 1, BATCH), BATCH);
    assert_int_equal(server.pool.totals.slots, BATCH);
    assert_int_equal(run(other, STORE_PUT, 1, BATCH), BATCH);
    assert_int_equal(server.pool.totals.slots, 2 * BATCH);
    assert_int_equal(run(first, STORE_GET, 1, BATCH), BATCH);

    struct store *stranger = open_store((struct store_options){.key_file = key_files[2]});
    WAIT_FOR(strstr(stranger->status.problem, "key was not accepted"));
    assert_true(server.refused[REFUSED_AUTH] > 0);
}

static void test_tenants_share_nothing_over_tls(void **state)
{
    (void)state;
    start_on_network("tcp://localhost", "");
    check_tenants();
}

static void test_a_host_with_a_key_never_falls_back_to_the_clear(void **state)
{
    (void)state;
    options.insecure = true;
    start_on_network("tcp://127.0.0.1", "");
    struct store *keyed = open_store((struct store_options){.key_file = key_files[0]});
    WAIT_FOR(strstr(keyed->status.problem, "the blade has no keys"));
    assert_int_equal(run(join((struct store_options){.host_id = 1}), STORE_PUT, 1, BATCH), BATCH);
}

static void start_on_fabric(void)
{
    const char *problem = wire_fabric_check("tcp");
    if (problem)
        fail_msg("%s", problem);
    start_on_network("ofi://127.0.0.1", "?provider=tcp");
}

static void test_tenants_share_nothing_over_a_fabric(void **state)
{
    (void)state;
    start_on_fabric();
    check_tenants();
}

static void test_one_sided_reads_fall_back_after_compaction(void **state)
{
    (void)state;
    start_on_fabric();
    struct store *store = join((struct store_options){.host_id = 1, .key_file = key_files[0]});
    for (uint64_t key = 1; key < 1024; key += BATCH)
        assert_int_equal(run(store, STORE_PUT, key, BATCH), BATCH);
    for (uint64_t key = 1; key < 1024; key += 8) {
        assert_int_equal(run(store, STORE_GET, key, 8), 8);
        run(store, STORE_DROP, key + 2, 6);
    }
    assert_int_equal(server.gets, 0);
    while (pool_tidy(&server.pool, true))
        continue;
    for (int pass = 0; pass < 2; pass++) {
        server.gets = 0;
        for (uint64_t key = 1; key < 1024; key += 8)
            assert_int_equal(run(store, STORE_GET, key, 2), 2);
        assert_int_equal(server.gets > 0, pass == 0);
    }
    assert_int_equal(run(store, STORE_GET, 1, 8), 2);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_direct_reads_outlast_the_blade_and_its_restart),
        TEST(test_a_backing_file_is_never_lent),
        TEST(test_a_slow_link_delays_replies),
        TEST(test_a_minimum_is_taken_back_from_a_borrower),
        TEST(test_a_new_session_ends_the_old_one),
        TEST(test_only_an_absent_host_expires),
        TEST(test_tenants_share_nothing_over_tls),
        TEST(test_a_host_with_a_key_never_falls_back_to_the_clear),
        TEST(test_tenants_share_nothing_over_a_fabric),
        TEST(test_one_sided_reads_fall_back_after_compaction),
    };
    log_set_quiet(true);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
