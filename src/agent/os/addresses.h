#pragma once

#include "base/page.h"

#define LEAF_PAGES ((size_t)512) /* a huge page's, and those of one leaf of the table */
#define LEAF_BYTES (LEAF_PAGES * PAGE_BYTES)
#define ADDRESS_LIMIT (1ULL << 47)

static inline uintptr_t page_floor(uintptr_t address)
{
    return address & ~(PAGE_BYTES - 1);
}

static inline uintptr_t page_ceiling(uintptr_t address)
{
    return page_floor(address + PAGE_BYTES - 1);
}

static inline uintptr_t leaf_start(uintptr_t address)
{
    return address & ~(LEAF_BYTES - 1);
}

static inline size_t leaf_index(uintptr_t address)
{
    return address / PAGE_BYTES % LEAF_PAGES;
}
