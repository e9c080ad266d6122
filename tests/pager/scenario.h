/* What a seed decides at the start, and the dice that decide all the rest. */
#pragma once

#include "proto/policy.h"

struct scenario {
    uint64_t seed;
    enum policy policy;
    unsigned threads;
    unsigned rests_one_in; /* for long enough that scans and other chores come due */
    uint64_t raw_from_ns;  /* the first raw call ends all sharing, so it often comes late */
    size_t pages;          /* about how many the program maps */

    /* The program. */
    bool shares, makes_raw_calls, forks, uses_devices, wants_huge_pages, hoards_mappings;
    /* The kernel. */
    bool can_collapse, understates_moves;
    unsigned preempts_one_in, holds_up_one_in, balks_one_in;
    /* The host. */
    bool has_arena, is_old_host, restarts, loses_pages;
    unsigned refuses_one_in;
};

extern struct scenario scenario;

void scenario_choose(uint64_t seed);

/* From 0 to `sides` - 1. */
uint64_t roll(uint64_t sides);
/* Never, for 0. */
bool one_in(uint64_t chances);
/* From 1 to `most`, with each power of two as likely as the next. */
uint64_t roll_size(uint64_t most);
