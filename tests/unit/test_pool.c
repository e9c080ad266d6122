/* The pool against a model, across restarts, kills and damage. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "blade/pool.h"
#include "blade/references.h"
#include "blade_pages.h"
#include "proto/arena_read.h"

#define HOSTS 3 /* the last is of another tenant */
#define GROUPS 2
#define KEYS 400
#define CONTENTS 600
#define ENTRIES (HOSTS * GROUPS * KEYS)

static const struct put_rules roomy = {UINT64_MAX, true, true, 0, false};

/* Shared with the children that get killed. */
static struct model {
    volatile uint32_t contents[ENTRIES]; /* 0: absent */
    volatile uint32_t changing;          /* this entry may have either value */
    volatile uint32_t changing_to;
    volatile uint64_t steps;
} *model;

static struct account accounts[HOSTS];
static struct pool pool;
static char folder[64];
static char file[80];

static struct account *find_account(void *user, const struct arena_keyspace *record)
{
    (void)user;
    return &accounts[record->host_id];
}

static bool reopen(const char *backing)
{
    pool_close(&pool);
    for (size_t i = 0; i < HOSTS; i++) {
        accounts[i] = (struct account){.id = i};
        accounts[i].tenant[0] = i == HOSTS - 1 ? 'b' : 'a';
    }
    struct pool_options options = {backing, MIB(64), 0, find_account, NULL};
    return pool_open(&pool, &options);
}

static int set_up(void **state)
{
    (void)state;
    model = mmap(NULL, sizeof(*model), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    snprintf(folder, sizeof(folder), "/dev/shm/memblade-test-XXXXXX");
    assert_non_null(mkdtemp(folder));
    snprintf(file, sizeof(file), "%s/pool", folder);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    pool_close(&pool);
    munmap(model, sizeof(*model));
    return file_remove_tree(folder);
}

static struct keyspace *keyspace_for(uint32_t entry)
{
    struct account *account = &accounts[entry / KEYS / GROUPS];
    uint64_t group = 1 + entry / KEYS % GROUPS;
    struct keyspace *keyspace = pool_find_keyspace(account, group);
    return keyspace ? keyspace : pool_add_keyspace(&pool, account, group, true);
}

static uint32_t put(uint32_t entry, uint32_t content)
{
    char page[PAGE_BYTES];
    uint64_t checksum = make_page(page, content);
    struct put_rules rules = roomy;
    rules.pack_at_ns = model->steps % 2 ? model->steps + 200 : 0;
    uint32_t slot = keyspace_put(keyspace_for(entry), entry % KEYS, checksum, page, rules);
    assert_int_not_equal(slot, 0);
    return slot;
}

static void step(uint64_t *seed)
{
    uint32_t entry = next_random(seed) % ENTRIES;
    bool is_filling = model->steps / 3000 % 2 == 0;
    if (model->contents[entry] && next_random(seed) % 8 >= (is_filling ? 6 : 0)) {
        model->changing_to = model->contents[entry];
        model->changing = entry;
        keyspace_drop(keyspace_for(entry), entry % KEYS);
        model->contents[entry] = 0;
    } else if (!model->contents[entry] && (is_filling || next_random(seed) % 8 == 0)) {
        model->changing = ENTRIES;
        model->changing_to = 1 + next_random(seed) % CONTENTS;
        model->changing = entry;
        put(entry, model->changing_to);
        model->contents[entry] = model->changing_to;
    }
    model->changing = ENTRIES;
    pool_pack_due(&pool, model->steps, 2);
    if (++model->steps % 100 == 0)
        pool_tidy(&pool, true);
}

static void check_entry(uint32_t entry)
{
    char expected[PAGE_BYTES];
    char found[PAGE_BYTES];
    struct keyspace *keyspace = keyspace_for(entry);
    uint32_t slot = keyspace_find(keyspace, entry % KEYS);
    if (entry == model->changing)
        model->contents[entry] = slot ? model->changing_to : 0;
    assert_int_equal(slot != 0, model->contents[entry] != 0);
    if (!slot)
        return;
    make_page(expected, model->contents[entry]);
    assert_true(arena_unpack(keyspace->arena, slot, found));
    assert_int_equal(memcmp(found, expected, PAGE_BYTES), 0);
}

static void check_model(void)
{
    bool is_stored[2][GROUPS][CONTENTS + 1] = {0};
    uint64_t pages = 0;
    uint64_t slots = 0;
    for (uint32_t entry = 0; entry < ENTRIES; entry++) {
        check_entry(entry);
        uint32_t content = model->contents[entry];
        bool *seen = &is_stored[entry / KEYS / GROUPS == HOSTS - 1][entry / KEYS % GROUPS][content];
        pages += content != 0;
        slots += content && !*seen;
        *seen = true;
    }
    model->changing = ENTRIES;
    assert_int_equal(pool.totals.pages, pages);
    assert_int_equal(pool.totals.slots, slots);
    assert_int_equal(accounts[0].paid_bytes + accounts[1].paid_bytes + accounts[2].paid_bytes,
                     pool.totals.stored_bytes);
}

static void run_model(const char *backing)
{
    uint64_t seed = 7;
    assert_true(reopen(backing));
    uint64_t incarnation = pool.incarnation;
    for (int round = 0; round < 12; round++) {
        for (int i = 0; i < 2500; i++)
            step(&seed);
        if (backing && round % 2)
            assert_true(reopen(backing));
        check_model();
    }
    assert_int_equal(pool.incarnation, incarnation);
    for (size_t i = 0; i < HOSTS; i++)
        while (!LIST_EMPTY(&accounts[i].keyspaces))
            keyspace_destroy(LIST_FIRST(&accounts[i].keyspaces));
    while (pool_tidy(&pool, true))
        continue;
    assert_int_equal(pool.totals.slots + pool.totals.stored_bytes, 0);
    assert_int_equal(pool_resident_bytes(&pool), 0);
}

static void test_model_in_memory(void **state)
{
    (void)state;
    run_model(NULL);
}

static void test_model_in_a_file(void **state)
{
    (void)state;
    run_model(file);
}

static void test_model_in_a_folder(void **state)
{
    (void)state;
    run_model(folder);
}

static void test_a_kill_at_any_moment_loses_nothing(void **state)
{
    (void)state;
    for (uint64_t round = 0; round < 60; round++) {
        uint64_t seed = round;
        uint64_t goal = model->steps + next_random(&seed) % 500;
        pool_close(&pool);
        pid_t child = fork();
        if (child == 0) {
            alarm(60);
            if (!reopen(file))
                _exit(1);
            for (;;)
                step(&seed);
        }
        int status;
        while (model->steps < goal && waitpid(child, &status, WNOHANG) == 0)
            sleep_ns(MICROSECONDS(100));
        kill(child, SIGKILL);
        assert_int_equal(waitpid(child, &status, 0), child);
        assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
        assert_true(reopen(file));
        check_model();
    }
}

static void test_equal_checksums_do_not_merge_pages(void **state)
{
    (void)state;
    char pages[2][PAGE_BYTES];
    char found[PAGE_BYTES];
    assert_true(reopen(NULL));
    struct keyspace *keyspace = keyspace_for(0);
    for (uint64_t key = 0; key < 2; key++) {
        make_page(pages[key], key);
        keyspace_put(keyspace, key, 42, pages[key], roomy);
    }
    for (uint64_t key = 0; key < 2; key++) {
        assert_true(arena_unpack(keyspace->arena, keyspace_find(keyspace, key), found));
        assert_memory_equal(found, pages[key], PAGE_BYTES);
    }
}

static void test_a_page_is_compressed_once_cold_and_keeps_its_place(void **state)
{
    (void)state;
    char page[PAGE_BYTES] = "mostly zeros";
    char found[PAGE_BYTES];
    assert_true(reopen(NULL));
    struct keyspace *keyspace = keyspace_for(0);
    struct put_rules later = {UINT64_MAX, true, true, 100, false};
    uint32_t slot = keyspace_put(keyspace, 1, page_checksum(page), page, later);
    uint64_t place = arena_place(keyspace->arena, slot);
    assert_false(pool_pack_due(&pool, 99, 8));
    assert_int_equal(pool.totals.stored_bytes, PAGE_BYTES);
    assert_true(pool_pack_due(&pool, 100, 8));
    assert_int_equal(pool.totals.stored_bytes, ARENA_STEP_BYTES);
    assert_int_equal(arena_place(keyspace->arena, slot), place);
    assert_true(arena_unpack(keyspace->arena, slot, found));
    assert_memory_equal(found, page, PAGE_BYTES);
}

static void test_a_put_repairs_a_damaged_slot_on_a_full_blade(void **state)
{
    (void)state;
    char page[PAGE_BYTES];
    assert_true(reopen(NULL));
    struct keyspace *keyspace = keyspace_for(0);
    uint64_t offset = slot_offset(arena_slot(keyspace->arena, put(0, 2))->word);
    keyspace->arena->chunks.file.base[offset] ^= 1;
    uint64_t checksum = make_page(page, 2);
    uint32_t slot = keyspace_put(keyspace, 0, checksum, page, (struct put_rules){0});
    assert_true(slot && arena_unpack(keyspace->arena, slot, page));
    assert_int_equal(page_checksum(page), checksum);
}

static void test_places_outlive_compaction_but_not_their_slot(void **state)
{
    (void)state;
    char page[PAGE_BYTES];
    uint64_t places[KEYS];
    struct arena_reader reader;
    struct stat before;
    struct stat after;
    assert_true(reopen(NULL));
    struct keyspace *keyspace = keyspace_for(0);
    for (uint32_t key = 0; key < KEYS; key++)
        places[key] = arena_place(keyspace->arena, put(key, key));
    int fd = arena_file_lend(&keyspace->arena->chunks.file);
    assert_int_equal(arena_reader_open(&reader, fd), 0);
    assert_int_equal(pwrite(fd, "x", 1, 0), -1);
    fstat(fd, &before);
    for (uint32_t key = 0; key < KEYS; key++)
        if (key % 5)
            keyspace_drop(keyspace, key);
    put(1, 1); /* the same content in a reused slot */
    while (pool_tidy(&pool, true))
        continue;
    assert_true(pool.totals.compacted_slots > 0);
    for (uint32_t key = 0; key < KEYS; key++)
        assert_int_equal(arena_read(&reader, places[key], make_page(page, key), page), !(key % 5));
    assert_false(arena_read(&reader, places[0], 1, page));
    fstat(fd, &after);
    assert_true(after.st_blocks < before.st_blocks * 3 / 4);
    assert_int_equal(after.st_mode & 0777, 0600);

    keyspace_destroy(keyspace);
    pool_sweep(&pool);
    assert_int_equal(pool.arena_count, 1); /* a reader still has it */
    close(fd);
    pool_sweep(&pool);
    assert_int_equal(pool.arena_count, 0);
}

static void test_a_run_is_read_up_to_its_first_stale_place(void **state)
{
    (void)state;
    static char pages[ARENA_RUN_PAGES][PAGE_BYTES];
    char page[PAGE_BYTES];
    struct arena_page wanted[KEYS];
    struct arena_reader reader;
    assert_true(reopen(NULL));
    struct keyspace *keyspace = keyspace_for(0);
    /* The first half does not compress, so it lies side by side. */
    for (uint32_t key = 0, content = 0; key < KEYS; key++, content += key < KEYS / 2 ? 2 : 1)
        wanted[key] = (struct arena_page){arena_place(keyspace->arena, put(key, content)),
                                          make_page(page, content)};
    for (uint32_t key = 0; key < KEYS; key += 37)
        keyspace_drop(keyspace, key);
    int fd = arena_file_lend(&keyspace->arena->chunks.file);
    assert_int_equal(arena_reader_open(&reader, fd), 0);
    for (uint32_t key = 0; key + ARENA_RUN_PAGES <= KEYS; key++) {
        size_t count = arena_read_run(&reader, &wanted[key], ARENA_RUN_PAGES, pages[0]);
        assert_int_equal(count, min_u64(ARENA_RUN_PAGES, (37 - key % 37) % 37));
        for (size_t i = 0; i < count; i++)
            assert_int_equal(page_checksum(pages[i]), wanted[key + i].checksum);
    }
    close(fd);
}

static void test_an_arena_grows_past_one_segment(void **state)
{
    (void)state;
    assert_true(reopen(file));
    struct chunks *chunks = &pool.shared->chunks;
    while (chunks->count < ARENA_SEGMENT_CHUNKS - 2)
        arena_file_release(&chunks->file, chunk_offset(chunks_take(chunks)), ARENA_CHUNK_BYTES);
    for (uint32_t entry = 0; entry < KEYS; entry++)
        put(entry, model->contents[entry] = entry + 1);
    model->changing = ENTRIES;
    assert_true(reopen(file));
    check_model();
}

static void check_refused_and_untouched(int fd)
{
    static char before[MIB(4)];
    static char after[MIB(4)];
    ssize_t length = pread(fd, before, sizeof(before), 0);
    assert_false(reopen(file));
    pool_close(&pool);
    assert_int_equal(pread(fd, after, sizeof(after), 0), length);
    assert_int_equal(memcmp(before, after, length), 0);
}

static void flip(int fd, uint64_t offset)
{
    char byte;
    file_read_at(fd, &byte, 1, offset);
    byte ^= 1;
    file_write_at(fd, &byte, 1, offset);
}

static void test_damaged_and_foreign_files_are_refused(void **state)
{
    (void)state;
    assert_true(reopen(file));
    for (uint32_t key = 0; key < 20; key++)
        put(key, key);
    const struct arena *arena = pool.shared;
    uint64_t offsets[] = {
        offsetof(struct arena_header, magic),
        offsetof(struct arena_header, version),
        offsetof(struct arena_header, incarnation),
        offsetof(struct arena_header, used_chunks),
        offsetof(struct arena_header, reference_count) + 1,
        ARENA_DIRECTORY_OFFSET + sizeof(uint32_t),
        table_offset(&arena->keyspaces, 1) + offsetof(struct arena_keyspace, group),
        table_offset(&arena->references, 3),
        table_offset(&arena->references, 3) + offsetof(struct arena_reference, key) + 4,
        table_offset(&arena->slots, 3) + 6,
        table_offset(&arena->slots, 3) + offsetof(struct arena_slot, checksum)};
    pool_close(&pool);
    int fd = open(file, O_RDWR);
    for (size_t i = 0; i < COUNT_OF(offsets); i++) {
        flip(fd, offsets[i]);
        check_refused_and_untouched(fd);
        flip(fd, offsets[i]);
    }
    assert_true(reopen(file));
    assert_int_equal(pool.totals.pages, 20);
    pool_close(&pool);
    assert_int_equal(ftruncate(fd, MIB(2)), 0);
    check_refused_and_untouched(fd);
    assert_int_equal(ftruncate(fd, 0), 0);
    file_write_at(fd, "a disk image that starts with zeros", 35, MIB(1));
    check_refused_and_untouched(fd);
    file_punch(fd, 0, MIB(2));
    assert_true(reopen(file));
    close(fd);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_model_in_memory),
        TEST(test_model_in_a_file),
        TEST(test_model_in_a_folder),
        TEST(test_a_kill_at_any_moment_loses_nothing),
        TEST(test_equal_checksums_do_not_merge_pages),
        TEST(test_a_put_repairs_a_damaged_slot_on_a_full_blade),
        TEST(test_a_page_is_compressed_once_cold_and_keeps_its_place),
        TEST(test_places_outlive_compaction_but_not_their_slot),
        TEST(test_a_run_is_read_up_to_its_first_stale_place),
        TEST(test_an_arena_grows_past_one_segment),
        TEST(test_damaged_and_foreign_files_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
