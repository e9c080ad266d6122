/* What a guest's refaults say of its need for memory. No system calls.
 *
 * Without accessed bits, an idle guest looks like one whose working set just fits. The only way to
 * tell is to take a little and see whether it is missed. So a guest lends in steps that double
 * while nothing comes back, and is left alone for ever longer each time that something does. */
#pragma once

#include "host/advice.h"

/* Starts zeroed. Sizes are in pages. */
struct habits {
    bool reuses;
    uint64_t spell_refaults; /* since it last went without any for a while */
    uint64_t refaulted_ns;

    uint64_t peaks[2]; /* of its use while it had enough, in this period and the last */
    uint64_t period_ns;

    uint64_t step;
    uint64_t lendable;
    uint64_t lent_ns;
    uint64_t rest_ns;
    uint64_t resting_until_ns;
};

struct habits_sample {
    uint64_t now_ns;
    uint64_t refaults; /* since the last sample */
    uint64_t used;
    uint64_t remote;
    const struct refault_history *history;
};

/* About twice a second. */
void habits_learn(struct habits *habits, const struct habits_sample *sample);
uint64_t habits_recent_peak(const struct habits *habits);
