#include "host/slowdown.h"

#include <math.h>

/* What a fault costs in CPU beyond the stall that the agent sees: two thread switches, the caches
 * that they cool, and the eviction that made it necessary. */
#define HIDDEN_FAULT_NS 35e3
#define LEAST_REFAULT_NS 20e3
#define LEAST_BUSY 0.25 /* so that a guest that mostly sleeps may still fault a little */

#define AIM 0.8 /* of the limit */
#define GAIN 15.0
#define LOAD_MEMORY_NS 8e9 /* GAIN + 1 periods: any shorter, and a hot guest would oscillate */
#define MEASURE_MEMORY_NS 3e9
#define MOST_CREDIT_NS 5e9 /* these three are spans of time at the aim */
#define STOPPING_DEBT_NS 10e9
#define MOST_DEBT_NS 60e9
#define MOST_LOAD 4.0

#define FIRST_GUESS_NS 500e3 /* a slow blade must not be found out by a long stall */
#define LAST_GUESS_NS 100e3
#define LEAST_REQUEST 64
#define LARGEST_PART 16 /* of its local memory goes in one period */
#define MOST_EASING 3

static double blend(double old, double new, double weight)
{
    return old + (new - old) * fmin(weight, 1);
}

static double busy_threads(const struct slowdown_sample *sample)
{
    return (double)(sample->cpu_ns + sample->stall_ns) / (double)sample->elapsed_ns;
}

/* Waiting is a loss only in proportion to the threads that run. CPU is one even for a guest that
 * has less than a core, since that may be all that it can get. */
static double time_lost(const struct slowdown_sample *sample)
{
    double elapsed = (double)sample->elapsed_ns;
    double busy = busy_threads(sample);
    return fmin(elapsed, (double)sample->stall_ns / fmax(busy, 1) +
                             (double)sample->faults * HIDDEN_FAULT_NS / fmax(busy, LEAST_BUSY));
}

/* First touches slow it down too, but evicting less would not have spared it those. Pages that were
 * read ahead raised no fault, but they too were evicted and fetched. */
static double lost_to_refaults(const struct slowdown_sample *sample, double lost)
{
    double refaults = (double)sample->refaults;
    double least = refaults * LEAST_REFAULT_NS / fmax(busy_threads(sample), 1);
    return fmax(lost * fmin(1, refaults / fmax((double)sample->faults, 1)),
                fmin(least, (double)sample->elapsed_ns));
}

static void learn_cost(struct slowdown *slowdown, double lost_ns, uint64_t refaults)
{
    if (refaults == 0 && slowdown->refault_ns > LAST_GUESS_NS)
        slowdown->refault_ns *= 0.9;
    if (refaults > 0)
        slowdown->refault_ns = blend(slowdown->refault_ns, lost_ns / (double)refaults,
                                     fmin((double)refaults / 128, 0.25));
}

/* After a whole pass that left the guest no smaller, one period goes without evictions. If the
 * refaults stop too, its pages were coming straight back, and evicting them bought nothing. */
static void ease_if_futile(struct slowdown *slowdown, const struct slowdown_sample *sample,
                           double aim)
{
    uint64_t settled = slowdown->settled_at, local = sample->local;
    double usual_refaults = aim * (double)sample->elapsed_ns / slowdown->refault_ns;
    if (slowdown->is_pausing && (double)sample->refaults < usual_refaults / 8)
        slowdown->easing += slowdown->easing < MOST_EASING;
    else if (slowdown->is_pausing)
        slowdown->easing = 0;
    if (max_u64(local, settled) - min_u64(local, settled) > settled / 32) {
        slowdown->settled_at = local;
        slowdown->evicted_since = 0;
        slowdown->easing = 0;
    }
    slowdown->is_pausing = slowdown->evicted_since > local;
    if (slowdown->is_pausing)
        slowdown->evicted_since = 0;
}

static uint64_t pages_to_evict(struct slowdown *slowdown, double aim, double elapsed,
                               uint64_t local)
{
    double haste = fmax(0, 1 + GAIN * (1 - slowdown->load));
    double solvency = fmax(0, fmin(1, 1 + slowdown->credit_ns / (aim * STOPPING_DEBT_NS)));
    slowdown->owed += aim * fmin(elapsed, 1e9) / slowdown->refault_ns * haste * solvency;
    slowdown->owed =
        fmin(slowdown->owed, (double)max_u64(local / LARGEST_PART, 4ULL * LEAST_REQUEST));
    uint64_t pages = slowdown->owed < LEAST_REQUEST ? 0 : (uint64_t)slowdown->owed;
    slowdown->owed -= (double)pages;
    slowdown->evicted_since += pages;
    return pages;
}

uint64_t slowdown_step(struct slowdown *slowdown, const struct slowdown_sample *sample,
                       double limit)
{
    double elapsed = (double)sample->elapsed_ns, lost = time_lost(sample);
    slowdown->measured = blend(slowdown->measured, lost / elapsed, elapsed / MEASURE_MEMORY_NS);
    if (limit <= 0) {
        *slowdown = (struct slowdown){.measured = slowdown->measured};
        return 0;
    }
    if (slowdown->refault_ns <= 0) {
        slowdown->refault_ns = FIRST_GUESS_NS;
        slowdown->load = 1;
    }
    double aim = limit * AIM / (1 << slowdown->easing);
    double our_fault = lost_to_refaults(sample, lost);
    lost = fmax(lost, our_fault);
    learn_cost(slowdown, our_fault, sample->refaults);
    if (!slowdown->is_pausing)
        slowdown->load =
            fmin(MOST_LOAD, blend(slowdown->load, lost / elapsed / aim, elapsed / LOAD_MEMORY_NS));
    slowdown->credit_ns =
        fmax(-aim * MOST_DEBT_NS,
             fmin(aim * MOST_CREDIT_NS, slowdown->credit_ns + aim * elapsed - our_fault));
    ease_if_futile(slowdown, sample, aim);
    return slowdown->is_pausing ? 0 : pages_to_evict(slowdown, aim, elapsed, sample->local);
}
