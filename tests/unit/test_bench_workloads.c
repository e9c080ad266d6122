#include <lz4.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include "base/page.h"
#include "paging/zipf.h"
#include "workloads/pattern.h"
#include "workloads/region.h"

#include <cmocka.h>

#define PAGES 100

static const char *page_of(const struct region *region, uint64_t page)
{
    return (const char *)region->records + page * PAGE_BYTES;
}

static void only_twins_are_equal(void **state)
{
    (void)state;
    struct region region = {.pages = PAGES, .twins = 3, .writers = 1, .seed = 1};
    region_fill(&region);
    for (uint64_t page = 0; page < PAGES; page++)
        region_access(&region, page, 0, 0, true);
    for (uint64_t a = 0; a < PAGES; a++) {
        for (uint64_t b = a + 1; b < PAGES; b++) {
            bool equal = memcmp(page_of(&region, a), page_of(&region, b), PAGE_BYTES) == 0;
            assert_int_equal(equal, a < 3 && b == a + 3);
        }
    }
}

static void pages_compress_to_about_half(void **state)
{
    (void)state;
    struct region region = {.pages = PAGES, .writers = 1};
    char packed[2 * PAGE_BYTES];
    region_fill(&region);
    for (uint64_t page = 0; page < PAGES; page++) {
        int size = LZ4_compress_default(page_of(&region, page), packed, PAGE_BYTES, sizeof(packed));
        assert_in_range(size, PAGE_BYTES * 0.4, PAGE_BYTES * 0.6);
    }
}

static void scans_touch_every_page_once_a_pass(void **state)
{
    (void)state;
    for (uint64_t stride = 1; stride < PAGES + 5; stride++) {
        struct pattern pattern = {
            .kind = pattern_named("strided"), .pages = PAGES, .stride = stride};
        int touches[PAGES] = {0};
        for (int i = 0; i < 2 * PAGES; i++)
            touches[pattern_next(&pattern)]++;
        for (int page = 0; page < PAGES; page++)
            assert_int_equal(touches[page], 2);
    }
}

static int count_hot(const char *name)
{
    struct pattern pattern = {
        .kind = pattern_named(name), .pages = PAGES, .hot_pages = 10, .hot_chance = 0.9};
    int hot = 0;
    for (int i = 0; i < 100000; i++) {
        uint64_t page = pattern_next(&pattern);
        assert_in_range(page, 0, PAGES - 1);
        hot += page < 10;
    }
    return hot;
}

static void hot_pages_get_their_share_unless_they_move(void **state)
{
    (void)state;
    assert_in_range(count_hot("hot-cold"), 89000, 91000);
    assert_in_range(count_hot("hot-scan"), 89000, 91000);
    assert_in_range(count_hot("moving"), 9000, 11000);
}

static void ranks_follow_zipfs_law(void **state)
{
    (void)state;
    struct zipf zipf = zipf_make(4, 1); /* 12 : 6 : 4 : 3 */
    int counts[4] = {0};
    for (int i = 0; i < 25; i++)
        counts[zipf_rank(&zipf, (i + 0.5) / 25)]++;
    assert_memory_equal(counts, ((int[]){12, 6, 4, 3}), sizeof(counts));
    zipf_free(&zipf);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_twins_are_equal),
        cmocka_unit_test(pages_compress_to_about_half),
        cmocka_unit_test(scans_touch_every_page_once_a_pass),
        cmocka_unit_test(hot_pages_get_their_share_unless_they_move),
        cmocka_unit_test(ranks_follow_zipfs_law),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
