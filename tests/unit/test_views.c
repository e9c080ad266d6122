#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "cli/stats.h"
#include "cli/top_view.h"
#include "service/prometheus.h"
#include "service/text.h"

static void controls_are_escaped_and_letters_kept(void **state)
{
    (void)state;
    char *text = text_escape("é名\n\x1b[m\xc2\x9b\xff\xe2\x80\xa8");
    assert_string_equal(text, "é名\\n\\x1b[m\\u009b\\xff\\u2028");
    text_shorten(text, 3);
    assert_string_equal(text, "é~");
    free(text);
}

static void any_bytes_fit_any_width(void **state)
{
    (void)state;
    srand(1);
    for (int round = 0; round < 5000; round++) {
        char bytes[24] = "";
        for (size_t i = 0; i + 1 < sizeof(bytes); i++)
            bytes[i] = (char)(rand() % 2 ? rand() : 0x80 + rand() % 0x40);
        char *text = text_escape(bytes);
        size_t width = 1 + (size_t)rand() % 40;
        text_shorten(text, width);
        assert_in_range(text_width(text), 0, width);
        char *again = text_escape(text);
        assert_string_equal(again, text);
        free(again);
        free(text);
    }
}

static void brief_stats_stay_short(void **state)
{
    (void)state;
    assert_string_equal(brief_size(MIB(1536)).text, "1.5G");
    assert_string_equal(brief_count(12345).text, "12.3k");
    assert_string_equal(brief_time(128000).text, "128us");
    for (uint64_t value = 1; value < UINT64_MAX / 2; value += value / 1000 + 1)
        assert_in_range(strlen(brief_size(value).text), 1, 5);
}

static json_t *host_with(const char *name, int faults, int fast, int slow)
{
    return json_pack("{s[{ss si ss si si s{s[ii] s[iii] si}}]}", "guests", "name", name, "pid", 7,
                     "group", "", "faults", faults, "stall_ns", faults * 500000, "fault_latency",
                     "bounds_ns", 10000, 100000, "counts", fast, slow, 0, "sum_ns",
                     fast * 5000 + slow * 50000);
}

static void top_shows_only_what_happened_between_samples(void **state)
{
    (void)state;
    char name[200] = "";
    memset(name, 'n', sizeof(name) - 1);
    struct top_sample before = {host_with(name, 1000, 0, 1000), SECONDS(1)};
    struct top_sample now = {host_with(name, 2000, 1000, 1000), SECONDS(3)};
    char text[512] = "";
    FILE *out = fmemopen(text, sizeof(text), "w");
    top_view_guests(out, &now, &before, ORDER_LOCAL, 80);
    fclose(out);
    assert_int_equal(strlen(text), 2 * 81);
    assert_non_null(strstr(text, " 500   5.0us  10.0us   25%\n"));
    json_decref(before.host);
    json_decref(now.host);
}

static void histograms_are_cumulative_and_in_seconds(void **state)
{
    (void)state;
    json_t *host = host_with("a\"\\\n\x1b", 4, 3, 1);
    char *text = prometheus_render(METRICS_HOST, host);
#define LABELS "{name=\"a\\\"\\\\\\n\\\\x1b\",pid=\"7\",group=\"\""
    assert_non_null(strstr(text, "_bucket" LABELS ",le=\"1e-05\"} 3\n"));
    assert_non_null(strstr(text, "_bucket" LABELS ",le=\"0.0001\"} 4\n"));
    assert_non_null(strstr(text, "_bucket" LABELS ",le=\"+Inf\"} 4\n"));
    assert_non_null(strstr(text, "_seconds_sum" LABELS "} 0.000065000\n"));
    assert_non_null(strstr(text, "guest_stall_seconds_total" LABELS "} 0.002000000\n"));
    free(text);
    json_decref(host);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(controls_are_escaped_and_letters_kept),
        cmocka_unit_test(any_bytes_fit_any_width),
        cmocka_unit_test(brief_stats_stay_short),
        cmocka_unit_test(top_shows_only_what_happened_between_samples),
        cmocka_unit_test(histograms_are_cumulative_and_in_seconds),
    };
    text_setup();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
