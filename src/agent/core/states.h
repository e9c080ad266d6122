/* What each guest page is, and the only ways it may change. No system calls. */
#pragma once

#include "base/util.h"

enum page_state {
    PAGE_UNTOUCHED, /* reads as zeros */
    PAGE_DROPPED,   /* the same, but the guest had touched it */
    PAGE_LOCAL,     /* mapped; if the kernel says otherwise, it was discarded and is zeros */
    PAGE_STAGED,    /* unmapped; the page itself is in staging */
    PAGE_PARKED,    /* unmapped; the bytes are in the parking ring */
    PAGE_LEAVING,   /* unmapped; the bytes are in a request that the host has not answered */
    PAGE_REMOTE,    /* unmapped; the bytes are in its record, which other pages may hold too */
    PAGE_FETCHING,  /* remote, and asked for */
    PAGE_SHARED,    /* its record's frame is mapped here; the frame itself may be on a blade */
    PAGE_HOLLOW,    /* zeros, but the frame file is still mapped here */
    PAGE_POISONED,  /* lost for good */
    PAGE_STATES,
};

enum page_change {
    ON_ARRIVAL, /* a private page has been mapped */
    ON_TAKE,
    ON_PARK,
    ON_DEPARTURE,
    ON_FOUND_ZERO,
    ON_STORED, /* a record has the bytes */
    ON_ASKED,
    ON_ABANDONED, /* a fetch was given up */
    ON_FRAME_MAPPED,
    ON_FRAME_UNMAPPED,
    ON_DISCARD,
    ON_UNMAP,
    ON_LOSS,
    PAGE_CHANGES,
};

struct page {
    uint32_t hold; /* a local page may keep one, for the bytes it last had on a blade */
    uint32_t record;
    union {
        uint32_t fingerprint; /* local: from the last scan, or 0 */
        uint32_t index; /* staged, parked, leaving, fetching: where its bytes are kept or awaited */
        uint32_t evicted_at; /* remote: the count of evictions then */
    };
    uint8_t state;
    int8_t age;             /* local: passes of the hand that it has survived */
    uint8_t absence;        /* how long it tends to stay remote, as policy.c encodes it */
    uint8_t returns : 3;    /* how many absences that is the mean of */
    uint8_t wary : 2;       /* unchanged scans needed before it is shared again */
    bool is_clean : 1;      /* proved to have its record's bytes: see memory/clean.h */
    bool was_dirtied : 1;   /* the last time that it was mapped as clean */
    bool was_only_read : 1; /* as far as its first fault showed */
};

enum purpose {
    TO_READ,
    TO_WRITE,
    TO_SWEEP /* read once, as a backup or a migration does */
};

/* A staged or parked page. */
struct unmapped_page {
    uintptr_t address; /* 0 once it has left */
    const void *bytes;
};

/* PAGE_STATES if `change` cannot happen to `state`. */
enum page_state page_next_state(enum page_state state, enum page_change change);

static inline bool page_is_blank(const struct page *page)
{
    return !page || page->state == PAGE_UNTOUCHED || page->state == PAGE_DROPPED;
}

static inline bool page_maps_frame(const struct page *page)
{
    return page && (page->state == PAGE_SHARED || page->state == PAGE_HOLLOW);
}

static inline bool page_is(const struct page *page, enum page_state state)
{
    return page && page->state == state;
}
