/* A pool file with damaged tables is either refused, or safe to read and to go on using. */
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/file.h"
#include "blade/pool.h"
#include "input.h"
#include "proto/arena_read.h"

#define PAGES 24

static struct account account;
static struct pool pool;

static struct account *find_account(void *user, const struct arena_keyspace *record)
{
    (void)user, (void)record;
    return &account;
}

static bool open_pool(int fd)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    account = (struct account){0};
    return pool_open(&pool, &(struct pool_options){path, MIB(1), 0, find_account, NULL});
}

static void put_pages(uint64_t *places)
{
    char page[PAGE_BYTES];
    struct keyspace *keyspace = pool_add_keyspace(&pool, &account, 1, true);
    for (uint8_t key = 0; keyspace && key < PAGES; key++) {
        fill_page(page, key % 4 * 85 + key % 3);
        uint32_t slot = keyspace_put(keyspace, key, page_checksum(page), page,
                                     (struct put_rules){PAGE_BYTES, true, true});
        places[key] = slot ? arena_place(keyspace->arena, slot) : 0;
    }
}

static void read_directly(int fd, const uint64_t *places)
{
    char page[PAGE_BYTES];
    char found[PAGE_BYTES];
    struct arena_reader reader;
    for (uint8_t key = 0; key < PAGES && arena_reader_open(&reader, fd) == 0; key++) {
        fill_page(page, key % 4 * 85 + key % 3);
        if (arena_read(&reader, places[key], page_checksum(page), found))
            REQUIRE(memcmp(found, page, PAGE_BYTES) == 0);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    uint64_t places[PAGES] = {0};
    int fd = memfd_create("pool", 0);
    REQUIRE(open_pool(fd));
    put_pages(places);
    pool_close(&pool);
    /* What matters lies near the start of the directory, and of the first few chunks. */
    while (input.length > 0) {
        uint64_t region = input_number(&input, 1) % 12;
        uint64_t start = region == 11 ? ARENA_DIRECTORY_OFFSET : region * ARENA_CHUNK_BYTES;
        uint64_t offset = start + input_number(&input, 2) % 640;
        uint8_t byte = input_number(&input, 1);
        file_write_at(fd, &byte, 1, offset);
    }
    read_directly(fd, places);
    if (open_pool(fd)) {
        put_pages(places);
        while (!LIST_EMPTY(&account.keyspaces))
            keyspace_destroy(LIST_FIRST(&account.keyspaces));
        while (pool_tidy(&pool, true))
            continue;
        REQUIRE(pool.totals.stored_bytes == 0 && pool_resident_bytes(&pool) == 0);
    }
    pool_close(&pool);
    close(fd);
    return 0;
}
