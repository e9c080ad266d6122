/* What the host knows of a guest's need for memory. Starts zeroed, and is not kept on restart. */
#pragma once

#include "host/habits.h"
#include "host/need.h"
#include "host/slowdown.h"

struct guest;
struct host;

/* Sizes are in pages. */
struct guest_sizing {
    struct habits habits;
    struct slowdown slowdown;
    struct sizing_counts {
        uint64_t taken_ns;
        uint64_t cpu_ns;
        uint64_t stall_ns;
        uint64_t faults;
        uint64_t refaults;
    } studied;

    /* What --slowdown has it give up in this period. */
    uint64_t evictions_wanted; /* the count at which it is done */
    uint64_t evictions_seen;
    uint64_t evicted_ns;
    uint64_t frames_offered;

    uint64_t frames_to_spare; /* how many of its shared pages may be evicted just now */
    bool is_coming_home;      /* it has been told to, and there is room */

    /* tally.c: its pages, with frames divided among their sharers. */
    uint64_t shared_part;
    uint64_t charged_local;
    uint64_t charged_remote;

    /* pressure.c */
    struct enclosure *enclosure;
    uint64_t located_ns;
};

/* About twice a second. */
void sizing_study(struct guest *guest, uint64_t now);
/* Before each plan, after tally_guests(). */
struct need sizing_need(struct guest *guest, uint64_t now);
void sizing_history(const struct guest *guest, struct refault_history *history);
