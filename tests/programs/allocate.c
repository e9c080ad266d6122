/* usage: allocate heap|arenas|large|commit
 *
 * Gets 24 MiB in one of the ways that allocators do, pauses, then checks it while giving part of
 * it back and taking it again.
 */
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "common.h"

#define PAGES (24 * PAGES_PER_MIB)
#define THREADS 3
#define COMMIT_PAGES ((size_t)32)

static pthread_barrier_t filled;

static void wait_for_test(void)
{
    if (pthread_barrier_wait(&filled) != 0) /* one of the threads */
        pause_for_test();
    pthread_barrier_wait(&filled);
}

static void *filled_block(uint64_t key)
{
    void *block = calloc(1, PAGE);
    REQUIRE(block);
    expect_pages(block, 1, 0, "calloc");
    fill_page(block, key);
    return block;
}

static void *small_blocks(void *how_many)
{
    size_t count = (size_t)how_many;
    void **blocks = map_unmanaged(count * sizeof(*blocks));
    uint64_t key = (uintptr_t)blocks;
    for (size_t i = 0; i < count; i++)
        blocks[i] = filled_block(key + i);
    wait_for_test();
    for (size_t i = count / 2; i < count; i++)
        free(blocks[i]);
    malloc_trim(0);
    for (size_t i = count / 2; i < count; i++)
        blocks[i] = filled_block(key + i);
    for (size_t i = 0; i < count; i++)
        expect_pages(blocks[i], 1, key + i, "a small block");
    return NULL;
}

static void arenas(void)
{
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        REQUIRE(pthread_create(&threads[i], NULL, small_blocks, (void *)(PAGES / THREADS)) == 0);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
}

static char *resize(char *block, size_t bytes)
{
    char *resized = realloc(block, bytes);
    REQUIRE(resized);
    return resized;
}

static void large_block(void)
{
    char *block = NULL;
    for (size_t pages = 0; pages < PAGES; pages += PAGES_PER_MIB) {
        block = resize(block, pages * PAGE + MIB);
        fill_pages(block + pages * PAGE, PAGES_PER_MIB, 1 + pages);
    }
    wait_for_test();
    block = resize(block, 2 * PAGES * PAGE);
    expect_pages(block, PAGES, 1, "after growing");
    block = resize(block, PAGES / 2 * PAGE);
    expect_pages(block, PAGES / 2, 1, "after shrinking");
    free(block);
}

static void commit(char *start, uint64_t key)
{
    REQUIRE(mprotect(start, COMMIT_PAGES * PAGE, PROT_READ | PROT_WRITE) == 0);
    expect_pages(start, COMMIT_PAGES, 0, "just committed");
    fill_pages(start, COMMIT_PAGES, key);
}

/* The reservation is a terabyte, so tables must not be sized by it. */
static void reserve_and_commit(void)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    char *start = mmap(NULL, MIB * MIB, PROT_NONE, flags, -1, 0);
    REQUIRE(start != MAP_FAILED);
    for (size_t page = 0; page < PAGES; page += COMMIT_PAGES)
        commit(start + page * PAGE, 1 + page);
    wait_for_test();
    REQUIRE(mmap(start, PAGES / 2 * PAGE, PROT_NONE, flags | MAP_FIXED, -1, 0) == start);
    for (size_t page = 0; page < PAGES / 2; page += COMMIT_PAGES)
        commit(start + page * PAGE, 1 + page);
    expect_pages(start, PAGES, 1, "committed");
}

int main(int argc, char **argv)
{
    REQUIRE(argc == 2);
    exit_on_sigbus();
    bool in_arenas = strcmp(argv[1], "arenas") == 0;
    pthread_barrier_init(&filled, NULL, in_arenas ? THREADS : 1);
    if (in_arenas)
        arenas();
    else if (strcmp(argv[1], "heap") == 0)
        small_blocks((void *)PAGES);
    else if (strcmp(argv[1], "large") == 0)
        large_block();
    else if (strcmp(argv[1], "commit") == 0)
        reserve_and_commit();
    else
        die("unknown way to allocate: %s", argv[1]);
    return 0;
}
