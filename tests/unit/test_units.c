#include "seeded.h"

#include "base/clock.h"
#include "base/page.h"
#include "base/page_hash.h"
#include "base/units.h"

static void sizes_are_binary_however_they_are_written(void **unused)
{
    (void)unused;
    const char *const same[] = {"512M", "512m", "512MB", "512MiB", "0.5G", "512 MiB", "536870912"};
    const char *const bad[] = {"", "M", "-1M", "1,5G", "1.5", "1e3", "5X", "1MM", "99999999999T"};
    uint64_t value;
    for (size_t i = 0; i < COUNT_OF(same); i++) {
        assert_null(parse_size(same[i], &value));
        assert_int_equal(value, MIB(512));
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_non_null(parse_size(bad[i], &value));
    assert_null(parse_rate("1GB/s", &value));
    assert_int_equal(value, GIB(1));
    assert_null(parse_duration("1.5ms", &value));
    assert_int_equal(value, MICROSECONDS(1500));
    assert_non_null(parse_duration("4", &value));
}

static void every_byte_counts_on_every_processor(void **unused)
{
    (void)unused;
    static _Alignas(8) char page[PAGE_BYTES];
    assert_true(page_is_zero(page));
    uint64_t blank = page_checksum(page);
    for (size_t i = 0; i < PAGE_BYTES; i++) {
        page[i] = 1;
        assert_false(page_is_zero(page));
        assert_int_not_equal(page_checksum(page), blank);
        assert_int_equal(page_checksum(page), page_hash_sse2(page));
        page[i] = 0;
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_binary_however_they_are_written),
        cmocka_unit_test(every_byte_counts_on_every_processor),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
