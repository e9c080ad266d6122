/* The controller of --slowdown, against guests whose pages each have a rate of use. */
#include "seeded.h"

#include <math.h>

#include "base/clock.h"
#include "host/slowdown.h"

#define PAGES 65536.0
#define CLASSES 64 /* of pages, each equally large and evenly scattered */
#define PERIOD 0.5
#define LIMIT 0.05
#define SWITCH_NS 30e3 /* of each fault, which the agent cannot see */

struct model {
    struct slowdown slowdown;
    double uses[CLASSES]; /* of one page, a second */
    double remote[CLASSES];
    double stall_ns;
    unsigned threads;
    unsigned burst; /* it works in only every Nth period */
    unsigned periods;
    bool is_behind;
};

struct outcome {
    double mean_loss, worst_loss;
    double least_local, most_local;
};

static struct model new_model(unsigned hot_classes, double uses)
{
    struct model model = {.stall_ns = 30e3, .threads = 1, .burst = 1};
    for (unsigned i = 0; i < hot_classes; i++)
        model.uses[i] = uses;
    return model;
}

static double local_pages(const struct model *model)
{
    double pages = PAGES;
    for (unsigned i = 0; i < CLASSES; i++)
        pages -= model->remote[i];
    return pages;
}

/* Returns the share of its time that it lost. */
static double live_one_period(struct model *model)
{
    double faults = 0;
    double most_faults = PERIOD * 1e9 * model->threads / (model->stall_ns + SWITCH_NS);
    bool works = model->is_behind || ++model->periods % model->burst == 0;
    for (unsigned i = 0; works && i < CLASSES; i++) {
        double back =
            fmin(model->remote[i] * (1 - exp(-model->uses[i] * PERIOD)), most_faults - faults);
        model->remote[i] -= back;
        faults += back;
    }
    model->is_behind = faults > 0.999 * most_faults;
    double local = local_pages(model), stall = faults * model->stall_ns;
    double time_ns = PERIOD * 1e9 * model->threads;
    struct slowdown_sample sample = {PERIOD * 1e9, fmax(0, time_ns - stall), stall, faults, faults,
                                     local};
    double part = fmin(1, slowdown_step(&model->slowdown, &sample, LIMIT) / fmax(local, 1));
    for (unsigned i = 0; i < CLASSES; i++)
        model->remote[i] += part * (PAGES / CLASSES - model->remote[i]);
    return (stall + faults * SWITCH_NS) / time_ns;
}

static struct outcome live(struct model *model, double seconds)
{
    struct outcome outcome = {.least_local = PAGES};
    for (double time = 0; time < seconds; time += PERIOD) {
        double loss = live_one_period(model);
        outcome.mean_loss += loss * PERIOD / seconds;
        outcome.worst_loss = fmax(outcome.worst_loss, loss);
        outcome.least_local = fmin(outcome.least_local, local_pages(model));
        outcome.most_local = fmax(outcome.most_local, local_pages(model));
    }
    return outcome;
}

static void cold_memory_goes_and_hot_memory_stays(void **unused)
{
    (void)unused;
    struct model quarter = new_model(CLASSES / 4, 100), all = new_model(CLASSES, 100);
    assert_true(live(&quarter, 150).mean_loss < LIMIT);
    assert_in_range(local_pages(&quarter), PAGES / 4 * 0.95, PAGES * 100 / 256);
    struct outcome outcome = live(&all, 150);
    assert_true(outcome.worst_loss < LIMIT);
    assert_true(outcome.least_local > 0.98 * PAGES);
}

static void it_stops_paying_for_nothing(void **unused)
{
    (void)unused;
    struct model all = new_model(CLASSES, 100);
    live(&all, 900);
    assert_true(live(&all, 60).mean_loss < LIMIT / 5);
}

static void it_settles_just_under_the_limit_on_any_blade(void **unused)
{
    (void)unused;
    for (double stall_ns = 10e3; stall_ns < 3e6; stall_ns *= 3) {
        for (unsigned threads = 1; threads <= 8; threads *= 8) {
            struct model model = new_model(0, 0);
            model.stall_ns = stall_ns;
            model.threads = threads;
            for (unsigned i = 0; i < CLASSES; i++)
                model.uses[i] = 30 / pow(i + 1, 2);
            assert_true(live(&model, 600).mean_loss < LIMIT);
            struct outcome settled = live(&model, 600);
            assert_true(settled.worst_loss < LIMIT + 64 * stall_ns / (PERIOD * 1e9 * threads));
            assert_true(settled.mean_loss < LIMIT);
            /* Where faults are cheap, the most that goes in a period binds first. */
            assert_true(settled.mean_loss > 0.6 * LIMIT || settled.most_local < PAGES / 3);
            assert_true(settled.most_local - settled.least_local < 0.025 * PAGES);
        }
    }
}

static void a_guest_that_works_in_bursts_is_not_mistaken_for_idle(void **unused)
{
    (void)unused;
    for (unsigned burst = 2; burst <= 64; burst *= 2) {
        struct model model = new_model(CLASSES, 100);
        model.burst = burst;
        assert_true(live(&model, 600).mean_loss < LIMIT);
    }
}

static void nothing_goes_while_a_guest_takes_up_new_work(void **unused)
{
    (void)unused;
    struct model model = new_model(CLASSES / 4, 100);
    live(&model, 200);
    for (unsigned i = 0; i < CLASSES; i++)
        model.uses[i] = 100;
    live(&model, 6);
    assert_true(live(&model, 5).least_local > 0.999 * PAGES);
}

static void with_no_limit_it_only_measures(void **unused)
{
    (void)unused;
    struct slowdown slowdown = {0};
    struct slowdown_sample four_threads = {SECONDS(1), MILLISECONDS(3600), MILLISECONDS(400),
                                           .local = PAGES};
    for (int i = 0; i < 50; i++)
        assert_int_equal(slowdown_step(&slowdown, &four_threads, 0), 0);
    assert_true(fabs(slowdown.measured - 0.1) < 0.001);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cold_memory_goes_and_hot_memory_stays),
        cmocka_unit_test(it_stops_paying_for_nothing),
        cmocka_unit_test(it_settles_just_under_the_limit_on_any_blade),
        cmocka_unit_test(a_guest_that_works_in_bursts_is_not_mistaken_for_idle),
        cmocka_unit_test(nothing_goes_while_a_guest_takes_up_new_work),
        cmocka_unit_test(with_no_limit_it_only_measures),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
