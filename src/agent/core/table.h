/* The page table: a radix tree whose leaves each cover one huge page. Only the pager uses it.
 * Leaves are freed by table_trim() alone, so pointers last until the pager is next idle. */
#pragma once

#include "agent/core/states.h"
#include "agent/os/addresses.h"

#define BLOCK_PAGES ((size_t)64)

/* The recent history of neighbouring pages. Both sums fade. */
struct block {
    float returns;
    float time_remote;
    uint32_t updated_at; /* the count of evictions then */
};

struct leaf {
    uintptr_t base;
    struct leaf *next_free;
    uint64_t visited_ns;  /* when it was first filled, or the hand last left it */
    uint64_t scan_due_ns; /* 0: only the patrol comes by */
    uint16_t local;
    uint16_t used;     /* pages that are not untouched */
    uint16_t unshared; /* duplicates that the last scan had to leave */
    uint16_t splices;  /* each may have cut a mapping in three */
    uint8_t scan_round;
    bool was_full;     /* so the kernel may have made it one huge page */
    bool may_be_small; /* though its region asks for huge pages */
    bool pinned_huge;  /* part of a huge page that was under DMA when it was split */
    struct block blocks[LEAF_PAGES / BLOCK_PAGES];
    struct page pages[LEAF_PAGES];
};

struct table_totals {
    uint64_t pages[PAGE_STATES];
    uint64_t unshared;
    uint64_t bytes;
};

extern struct table_totals table_totals;

struct leaf *table_leaf(uintptr_t address);
/* The first leaf that ends after `address`. */
struct leaf *table_next_leaf(uintptr_t address);
/* The leaf at or after the cursor, going round; the cursor moves past it. */
struct leaf *table_next_leaf_round(uintptr_t *cursor);
struct page *table_find(uintptr_t address);
/* The first page in [*address, end) that is not untouched; sets `*address` to it. */
struct page *table_next_used(uintptr_t *address, uintptr_t end);

/* Makes room for the page's entry. False if there is no address space left for it. */
bool table_reserve(uintptr_t address);
/* Applies a change of state. One that the state table forbids ends the process. */
struct page *table_change(uintptr_t address, enum page_change change);
/* Moves an entry to an untouched address. */
struct page *table_move(uintptr_t from, uintptr_t to);
void table_trim(void);
