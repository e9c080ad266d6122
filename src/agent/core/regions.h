/* The managed parts of the address space, in order. One thread changes them at a time: the pager,
 * or before it starts, whoever holds the errand lock. */
#pragma once

#include "base/util.h"

enum region_flag {
    REGION_RESERVED = 1 << 0, /* mapped without access, and perhaps still so */
    REGION_FROZEN = 1 << 1,   /* not plain read-write, which UFFDIO_MOVE needs */
    REGION_LOCKED = 1 << 2,
    REGION_DONTFORK = 1 << 3, /* as the program sees it; the kernel's flag is always set */
    REGION_WIPEONFORK = 1 << 4,
    REGION_HUGE = 1 << 5,
    REGION_EVER_HUGE = 1 << 6,
    REGION_DONTDUMP = 1 << 7,
    REGION_NORESERVE = 1 << 8,
    REGION_SPECIAL = 1 << 9,  /* has a seal, name or protection key that remapping would lose */
    REGION_PRIVATE = 1 << 10, /* the program has opted out of sharing, also on a blade */
    REGION_HELD = 1 << 11,    /* kept local for the time being */
    REGION_GUARDED = 1 << 12, /* its blank pages may be guards */
    /* Keeps large neighbours apart, so that filling ahead in one stops short of the next. */
    REGION_COLOUR = 3 << 13,
    REGION_POLICY = 0xff << 16, /* the number of its NUMA policy, or 0 */
};

#define REGION_COLOUR_SHIFT 13
#define REGION_POLICY_SHIFT 16
#define REGION_UNEVICTABLE (REGION_FROZEN | REGION_LOCKED | REGION_HELD | REGION_GUARDED)
#define REGION_UNSHAREABLE                                                                         \
    (REGION_UNEVICTABLE | REGION_WIPEONFORK | REGION_SPECIAL | REGION_PRIVATE)
/* Not for a mapping of frames. A NUMA policy would stick to the group's file. */
#define REGION_NOT_FOR_FRAMES (REGION_HUGE | REGION_POLICY)

struct region {
    uintptr_t start;
    uintptr_t end;
    unsigned flags;
};

/* Copies out the first managed piece of [start, end). */
bool regions_next(uintptr_t start, uintptr_t end, struct region *piece);
/* The whole region around `address`; empty and unevictable if there is none. */
struct region regions_at(uintptr_t address);
/* For any thread: might a region with all of `flags` overlap the range? */
bool regions_may_overlap(uintptr_t start, uintptr_t end, unsigned flags);
bool regions_cover(uintptr_t start, uintptr_t end);
/* Not counting reservations. */
uint64_t regions_bytes(void);

/* From now on every region that is added or changed gets these too. */
void regions_flag_new_ones(unsigned flags);
void regions_add(uintptr_t start, uintptr_t end, unsigned flags);
void regions_remove(uintptr_t start, uintptr_t end);
void regions_change(uintptr_t start, uintptr_t end, unsigned set, unsigned clear);

#define FOR_EACH_PIECE(piece, from, to)                                                            \
    for (struct region piece = {.end = (from)}; regions_next((piece).end, to, &(piece));)
