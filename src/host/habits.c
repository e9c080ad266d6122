#include "host/habits.h"

#include "base/clock.h"

#define SPELL_ENDS_NS SECONDS(3)
#define PEAK_PERIOD_NS SECONDS(30)
#define FIRST_STEP 64
#define STRAY_REFAULTS 8
#define LOAN_BLAMED_NS SECONDS(10)
#define SHORTEST_REST_NS SECONDS(2)
#define LONGEST_REST_NS SECONDS(64)

/* A sweep reads each page once, and as long after its eviction as can be. */
static bool shows_reuse(const struct habits *habits, const struct habits_sample *sample)
{
    uint64_t size = sample->used + sample->remote;
    uint64_t more = min_u64(sample->used / 2, sample->remote / 4);
    double reads = advice_percent(sample->history, (int64_t)more);
    return habits->spell_refaults > size + size / 4 || (reads >= 0 && reads <= 95);
}

static void learn_reuse(struct habits *habits, const struct habits_sample *sample)
{
    if (sample->refaults > 0) {
        habits->refaulted_ns = sample->now_ns;
        habits->spell_refaults += sample->refaults;
        habits->reuses = habits->reuses || shows_reuse(habits, sample);
    } else if (sample->now_ns - habits->refaulted_ns > SPELL_ENDS_NS) {
        habits->spell_refaults = 0;
        habits->reuses = false;
    }
}

static void learn_peak(struct habits *habits, const struct habits_sample *sample)
{
    if (sample->now_ns - habits->period_ns > PEAK_PERIOD_NS) {
        habits->period_ns = sample->now_ns;
        habits->peaks[1] = habits->peaks[0];
        habits->peaks[0] = 0;
    }
    habits->peaks[0] = max_u64(habits->peaks[0], sample->used);
}

static void rest_after_loan(struct habits *habits, uint64_t now)
{
    bool is_repeated = now < habits->resting_until_ns + LONGEST_REST_NS;
    habits->rest_ns = is_repeated ? min_u64(2 * habits->rest_ns, LONGEST_REST_NS) : 0;
    habits->rest_ns = max_u64(habits->rest_ns, SHORTEST_REST_NS);
    habits->resting_until_ns = now + habits->rest_ns;
    habits->lent_ns = 0;
}

static void plan_loan(struct habits *habits, const struct habits_sample *sample)
{
    uint64_t now = sample->now_ns, first = max_u64(FIRST_STEP, sample->used / 128);
    uint64_t lent = habits->step - habits->lendable;
    if (lent > 0)
        habits->lent_ns = now;
    bool is_missed = sample->refaults > STRAY_REFAULTS + max_u64(habits->step, first) / 8;
    if (is_missed && habits->lent_ns && now - habits->lent_ns < LOAN_BLAMED_NS)
        rest_after_loan(habits, now);
    if (is_missed || now < habits->resting_until_ns)
        habits->step = 0;
    else
        habits->step = max_u64(first, min_u64(2 * lent, sample->used / 4));
    habits->lendable = habits->step;
}

void habits_learn(struct habits *habits, const struct habits_sample *sample)
{
    learn_reuse(habits, sample);
    if (sample->refaults == 0)
        learn_peak(habits, sample);
    plan_loan(habits, sample);
}

uint64_t habits_recent_peak(const struct habits *habits)
{
    return max_u64(habits->peaks[0], habits->peaks[1]);
}
