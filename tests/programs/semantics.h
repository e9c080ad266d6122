/* Cases that each check one of Linux's promises about memory, on a region of their own. */
#pragma once

#include <sys/mman.h>

#include "calls.h"
#include "common.h"

#define REGION_PAGES ((size_t)64)
#define REGION_BYTES (REGION_PAGES * PAGE)
#define READ_WRITE (PROT_READ | PROT_WRITE)

/* Filled from `key`, and followed by a hole of three times its size. */
struct region {
    const char *name;
    char *start;
    uint64_t key;
    enum via via;
};

struct semantic_case {
    const char *name;
    void (*run)(const struct region *region);
};

/* Each ends with an empty entry. */
extern const struct semantic_case mapping_cases[], access_cases[], newer_cases[];

/* Uses enough other memory to push the regions out of a small budget. */
void press(void);

static inline char *page_at(const struct region *region, size_t page)
{
    return region->start + page * PAGE;
}

static inline void expect_kept(const struct region *region, size_t first, size_t end)
{
    expect_pages(page_at(region, first), end - first, region->key + first, region->name);
}

static inline void expect_zeros(const struct region *region, size_t first, size_t end)
{
    expect_pages(page_at(region, first), end - first, 0, region->name);
}

static inline void overwrite(const struct region *region, size_t first, size_t end)
{
    fill_pages(page_at(region, first), end - first, ~region->key + first);
}

static inline void expect_overwritten(const struct region *region, size_t first, size_t end)
{
    expect_pages(page_at(region, first), end - first, ~region->key + first, region->name);
}
