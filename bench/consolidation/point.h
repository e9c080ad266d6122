/* Measures every configuration at one number of guests. */
#pragma once

#include "consolidation/fleet.h"
#include "harness/results.h"

#define EXPERIMENT_MAX_FLEETS 6

struct experiment {
    uint64_t capacity; /* the guests that Max has memory for */
    uint64_t settle_ns;
    uint64_t warm_up; /* transactions for each guest */
    uint64_t rounds;
    uint64_t turn_ns;
    uint64_t load_ns;
    uint64_t rate;     /* 0 until calibrated */
    uint64_t limit_ns; /* likewise */

    struct fleet fleets[EXPERIMENT_MAX_FLEETS]; /* Max comes first */
    bool full[EXPERIMENT_MAX_FLEETS];           /* it has already failed to hold its guests */
    size_t fleet_count;
    struct results results;
};

/* Adds a row for each fleet. `guests` must grow from call to call. */
void point_measure(struct experiment *experiment, size_t guests);
