/* usage: semantics libc|syscall|inline [CASE...]
 *
 * Fills a region for each case, and a twin with the same content. It pauses, so that the test can
 * wait for them to be shared; presses on memory; and pauses again, so that the test can wait for
 * them to be remote. Then it runs the cases. No case may change its twin. A CASE of -NAME runs all
 * but that one.
 */
#include "semantics.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define REGIONS_ADDRESS ((char *)0x100000000000)
#define MAX_CASES 64
#define BALLAST_PAGES (2 * PAGES_PER_MIB)

static char *ballast;
static struct region regions[MAX_CASES], twins[MAX_CASES];
static const struct semantic_case *cases[MAX_CASES];
static size_t case_count;

void press(void)
{
    static uint64_t round;
    for (int pass = 0; pass < 2; pass++)
        for (size_t page = 0; page < BALLAST_PAGES; page++)
            *(volatile uint64_t *)(ballast + page * PAGE) = ++round;
}

static struct region create_region(size_t place, const char *name, uint64_t key, enum via via)
{
    struct region region = {name, REGIONS_ADDRESS + place * 4 * REGION_BYTES, key, via};
    REQUIRE(call_mmap(VIA_LIBC, region.start, REGION_BYTES, READ_WRITE, MAP_FIXED_NOREPLACE) ==
            region.start);
    fill_pages(region.start, REGION_PAGES, key);
    return region;
}

static bool is_wanted(const char *name, char **words)
{
    bool by_default = !*words || **words == '-';
    for (; *words; words++)
        if (strcmp(name, *words + by_default) == 0)
            return !by_default;
    return by_default;
}

static void add_cases(const struct semantic_case *list, enum via via, char **words)
{
    for (; list->name; list++) {
        size_t i = case_count++;
        REQUIRE(i < MAX_CASES);
        cases[i] = is_wanted(list->name, words) ? list : NULL;
        regions[i] = create_region(2 * i, list->name, mix(1, i), via);
        twins[i] = create_region(2 * i + 1, list->name, mix(1, i), via);
    }
}

int main(int argc, char **argv)
{
    REQUIRE(argc >= 2);
    exit_on_sigbus();
    ballast = map_pages(BALLAST_PAGES);
    add_cases(mapping_cases, parse_via(argv[1]), argv + 2);
    add_cases(access_cases, parse_via(argv[1]), argv + 2);
    add_cases(newer_cases, parse_via(argv[1]), argv + 2);
    dprintf(STDOUT_FILENO, "regions: %zu bytes\n", 2 * case_count * REGION_BYTES);
    pause_for_test();
    press();
    pause_for_test();
    for (size_t i = 0; i < case_count; i++) {
        if (!cases[i])
            continue;
        dprintf(STDERR_FILENO, "case %s\n", cases[i]->name);
        cases[i]->run(&regions[i]);
        expect_kept(&twins[i], 0, REGION_PAGES);
    }
    return 0;
}
