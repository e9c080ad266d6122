/* What the agent's parts have in common. docs/architecture.md says how they fit together. */
#pragma once

#include "base/util.h"
#include "proto/channel.h"
#include "proto/policy.h"
#include "proto/ticket.h"

struct agent {
    struct ticket ticket;
    char name[NAME_ROOM];
    bool is_qemu;
    const char *faults; /* MEMBLADE_FAULTS */

    _Atomic bool running; /* the pager has started */
    _Atomic bool gave_up; /* this process is not ours to manage */
    long pid;
    _Atomic bool locks_new_mappings; /* mlockall(MCL_FUTURE) */

    /* The rest is the pager's. */
    struct channel *channel;
    enum policy policy;
    uint64_t now_ns;
    bool holding_still; /* a fork is near: take no page away */
    bool saw_raw_calls; /* the program changes its mappings without libc */
};

extern struct agent agent;

static inline void count_stat(enum statistic which, uint64_t amount)
{
    stat_add(&agent.channel->stats.values[which], amount);
}

static inline uintptr_t page_floor(uintptr_t address)
{
    return address & ~(PAGE_BYTES - 1);
}

static inline uintptr_t page_ceiling(uintptr_t address)
{
    return page_floor(address + PAGE_BYTES - 1);
}
