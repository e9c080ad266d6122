/* One guest, as the division of local memory sees it. Sizes are in pages. */
#pragma once

#include "proto/channel.h"

struct need {
    void *guest;
    uint64_t run;    /* needs of one run must be adjacent */
    uint64_t min;    /* the run's */
    uint64_t weight; /* likewise */
    uint64_t max;    /* UINT64_MAX: none */

    uint64_t resident;
    uint64_t shared;      /* its pages that are in frames */
    uint64_t shared_part; /* the same, divided among their sharers */
    uint64_t victim_age_ns;
    bool active;    /* it has faulted since the last plan */
    bool reachable; /* it would hear of a change */
    bool stuck;     /* it was told to shrink a while ago, and has not */
    bool coming_home;

    bool refaulting;   /* it has read pages back lately */
    bool reuses;       /* and not just once each, as a sweep does */
    uint64_t had;      /* the most that it has lately held without refaults */
    uint64_t lendable; /* in and out: how much of its share may go to see whether it is missed */

    /* What it gives up by its own choice. */
    uint64_t pages_offered;
    uint64_t frames_offered;

    uint64_t allowance; /* in and out */

    /* Out. */
    uint64_t least;             /* enough to make progress, whatever the others do */
    uint64_t floor;             /* its part of the run's */
    uint64_t frames_over_floor; /* the run's */
    uint64_t share;             /* of private pages and frames together */
    uint64_t spare;             /* what more it could have without any eviction */
    uint64_t frames_to_spare;
};

/* A guest that evicts ahead of need stays about this far below its allowance. */
static inline uint64_t margin_above(uint64_t pages)
{
    return reserve_pages(pages + pages / 7) + min_u64(REQUEST_PAGES, pages / 16);
}

static inline uint64_t need_margin(const struct need *need)
{
    return margin_above(need->resident) + 1;
}

/* The part of its allowance that it has a use for. */
static inline uint64_t held_pages(uint64_t allowance, uint64_t resident)
{
    return min_u64(allowance, resident + 2 * (margin_above(resident) + 1));
}

static inline uint64_t need_held(const struct need *need)
{
    return held_pages(need->allowance, need->resident);
}

static inline uint64_t need_room_to_grow(const struct need *need)
{
    return excess_u64(need->max, need->allowance);
}

static inline bool need_is_pressed(const struct need *need)
{
    bool is_full = need->resident + 2 * need_margin(need) >= need->allowance;
    bool is_short = need->coming_home && need->allowance + need->shared < need->min;
    return need_room_to_grow(need) > 0 && (is_short || (need->active && is_full));
}
