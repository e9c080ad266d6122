/* Dividing the local budget. Sizes are in pages. No system calls.
 *
 * Each guest may keep its allowance, and evicts its own pages at that limit, so it never waits
 * for another. Free memory goes to whoever is growing. When there is none, allowance moves to a
 * guest below its share from those above theirs, oldest victim first. Beyond its share, a guest
 * gets only what others can lend. Allowance is handed on once the giver has really shrunk. */
#pragma once

#include "host/need.h"

/* How deep a guest is cut. */
enum cut {
    CUT_OFFERED,
    CUT_TO_SHARE,
    CUT_LOAN,
    CUT_TO_FLOOR,
    CUT_COUNT,
};

struct budget {
    uint64_t limit;
    uint64_t frames;
    uint64_t frames_leaving;
    uint64_t frame_age_ns; /* 0: none can be evicted now */
    /* Such a cut lately found no frame that all of its sharers could spare. */
    bool frames_refused[CUT_COUNT];

    /* Out. */
    uint64_t frames_to_evict;
    enum cut frames_cut;
};

void budget_plan(struct budget *budget, struct need *needs, size_t count);
