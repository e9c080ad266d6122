/* Each variant of the page checksum, held to the values that pools and spill files store. */
#include "seeded.h"

#include <string.h>

#include "base/page.h"
#include "base/page_hash.h"

struct variant {
    uint64_t (*hash)(const void *page);
    bool needs_avx2;
};

static const struct variant *runnable(void **state)
{
    const struct variant *variant = *state;
    if (variant->needs_avx2 && !__builtin_cpu_supports("avx2"))
        skip();
    return variant;
}

static void gives_the_released_values(void **state)
{
    const struct variant *variant = runnable(state);
    uint8_t buffer[PAGE_BYTES + 64];
    for (uint8_t *page = buffer; page < buffer + 64; page++) {
        memset(page, 0, PAGE_BYTES);
        assert_int_equal(variant->hash(page), 0x93d76fe148c689ba);
        memset(page, 0xff, PAGE_BYTES);
        assert_int_equal(variant->hash(page), 0x074cfac273851dd6);
        for (size_t i = 0; i < PAGE_BYTES; i++)
            page[i] = i % 251;
        assert_int_equal(variant->hash(page), 0x7135ffa504f1bc71);
    }
}

static void sees_every_bit(void **state)
{
    const struct variant *variant = runnable(state);
    uint8_t page[PAGE_BYTES];
    uint64_t seed = 1;
    for (size_t i = 0; i < PAGE_BYTES; i++)
        page[i] = roll(&seed, 256);
    uint64_t whole = page_hash_sse2(page);
    assert_int_equal(variant->hash(page), whole);
    for (size_t bit = 0; bit < PAGE_BYTES * 8; bit++) {
        page[bit / 8] ^= 1 << bit % 8;
        assert_int_not_equal(variant->hash(page), whole);
        page[bit / 8] ^= 1 << bit % 8;
    }
}

static struct CMUnitTest test_of(const char *name, CMUnitTestFunction test, struct variant *variant)
{
    return (struct CMUnitTest){.name = name, .test_func = test, .initial_state = variant};
}

#define CASE(variant, test) test_of(#variant " " #test, test, &(variant))

int main(void)
{
    struct variant sse2 = {page_hash_sse2, false}, avx2 = {page_hash_avx2, true},
                   chosen = {page_checksum, false};
    const struct CMUnitTest tests[] = {
        CASE(sse2, gives_the_released_values),   CASE(sse2, sees_every_bit),
        CASE(avx2, gives_the_released_values),   CASE(avx2, sees_every_bit),
        CASE(chosen, gives_the_released_values), CASE(chosen, sees_every_bit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
