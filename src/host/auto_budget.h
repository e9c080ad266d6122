/* How much local memory guests may have on a machine or in a cgroup. No system calls. */
#pragma once

#include "base/free_memory.h"
#include "host/options.h"

struct memory_reading {
    struct memory_room room;
    uint64_t guest_bytes; /* what the guests there use now */
    /* How much of a page's memory an eviction frees there: under 1 with an embedded blade. */
    double yield;
};

uint64_t keep_free_bytes(const struct keep_free *keep, uint64_t total_bytes);
uint64_t auto_budget_bytes(const struct memory_reading *reading, const struct keep_free *keep);
/* How soon to look again, so that no growth can use up what is free unseen. */
uint64_t auto_budget_interval_ns(const struct memory_room *room);
