/* Pages whose content follows from a number, for the store and vault tests. */
#pragma once

#include <string.h>

#include "base/page.h"

#define KEYED_WORDS (PAGE_BYTES / sizeof(uint64_t))

static inline void keyed_fill(void *page, uint64_t seed)
{
    uint64_t *words = page;
    words[0] = seed;
    for (size_t i = 1; i < KEYED_WORDS; i++)
        words[i] = (words[i - 1] ^ words[i - 1] >> 29) * 0x9e3779b97f4a7c15U + i;
}

static inline bool keyed_matches(const void *page, uint64_t seed)
{
    uint64_t expected[KEYED_WORDS];
    keyed_fill(expected, seed);
    return memcmp(page, expected, PAGE_BYTES) == 0;
}
