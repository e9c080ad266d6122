#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "harness/options.h"
#include "harness/rounds.h"
#include "harness/table.h"

#include <cmocka.h>

static void assert_spread(struct spread spread, double median, double low, double high)
{
    assert_true(spread.median == median);
    assert_true(spread.low == low);
    assert_true(spread.high == high);
}

static void spreads_of_odd_and_even_counts(void **state)
{
    (void)state;
    assert_spread(spread_of((double[]){9, 1, 4}, 3), 4, 1, 9);
    assert_spread(spread_of((double[]){9, 1, 4, 2}, 4), 3, 1, 9);
    assert_spread(spread_of((double[]){7}, 1), 7, 7, 7);
}

static void missing_values_are_left_out(void **state)
{
    (void)state;
    assert_spread(spread_of((double[]){NAN, 3, INFINITY, 1, -INFINITY}, 5), 2, 1, 3);
    assert_true(isnan(spread_of((double[]){NAN}, 1).median));
    assert_true(isnan(spread_of((double[]){1}, 0).high));
}

static void quantiles_of_a_shuffled_range(void **state)
{
    (void)state;
    double values[1001];
    for (int i = 0; i <= 1000; i++)
        values[i] = i * 577 % 1001;
    for (int percent = 0; percent <= 100; percent++)
        assert_true(fabs(quantile(values, 1001, percent / 100.0) - 10 * percent) < 1e-9);
}

static char turns[16];

/* A machine that is ten times slower in each round, where "b" takes twice as long as "a". */
static json_t *drifting_run(const void *context)
{
    const char *name = context;
    size_t round = strlen(turns) / 2;
    turns[strlen(turns)] = name[0];
    return json_pack("{sf}", "seconds", pow(10, round) * (name[0] == 'b' ? 2 : 1));
}

static void ratios_are_taken_within_each_round(void **state)
{
    (void)state;
    struct side sides[] = {{"a", drifting_run, "a", NULL}, {"b", drifting_run, "b", NULL}};
    rounds_run(NULL, sides, 2, 3);
    assert_string_equal(turns, "abbaab");
    assert_spread(side_spread(&sides[0], "seconds"), 10, 1, 100);
    assert_spread(side_ratio(&sides[1], &sides[0], "seconds"), 2, 2, 2);
    assert_true(isnan(side_ratio(&sides[1], &sides[0], "absent").median));
    rounds_free(sides, 2);
}

static void assert_printed(bool csv, const char *wanted)
{
    static const struct column columns[] = {
        {"name", "Name", CELL_TEXT}, {"absent", "Absent", CELL_TEXT}, {"x", "X", CELL_SPREAD}, {0}};
    json_t *rows = json_pack("[{ss s[]} {ss sn}]", "name", "a,\"b\"", "nested", "name", "c", "x");
    stat_set_spread(json_array_get(rows, 0), "x", (struct spread){1.5, 1, 2.25});
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    if (csv)
        table_write_csv(stream, rows);
    else
        table_print(stream, rows, columns, true);
    fclose(stream);
    assert_string_equal(text, wanted);
    free(text);
    json_decref(rows);
}

static void csv_quotes_text_and_leaves_gaps_empty(void **state)
{
    (void)state;
    assert_printed(true, "name,x,x_low,x_high\n\"a,\"\"b\"\"\",1.5,1,2.25\nc,,,\n");
}

static void markdown_shows_ranges_and_drops_unused_columns(void **state)
{
    (void)state;
    assert_printed(false,
                   "| Name | X |\n|---|---|\n| a,\"b\" | 1.50 (1.00 to 2.25) |\n| c | - |\n");
}

static void lists_match_whole_words(void **state)
{
    (void)state;
    assert_true(option_list_has("fits-huge,fits", "fits"));
    assert_false(option_list_has("fits-huge,touch", "fits"));
    assert_false(option_list_has("a|b", ""));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(spreads_of_odd_and_even_counts),
        cmocka_unit_test(missing_values_are_left_out),
        cmocka_unit_test(quantiles_of_a_shuffled_range),
        cmocka_unit_test(ratios_are_taken_within_each_round),
        cmocka_unit_test(csv_quotes_text_and_leaves_gaps_empty),
        cmocka_unit_test(markdown_shows_ranges_and_drops_unused_columns),
        cmocka_unit_test(lists_match_whole_words),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
