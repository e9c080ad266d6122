/* Page contents that follow from a number, for the blade's tests. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "base/page.h"

static inline uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += 0x9e3779b97f4a7c15;
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
}

/* Even numbers do not compress; odd ones fall into every size class. */
static inline uint64_t make_page(void *page, uint64_t content)
{
    uint64_t state = content;
    size_t words = content % 2 ? 1 + next_random(&state) % 511 : 512;
    memset(page, 0, PAGE_BYTES);
    for (size_t i = 0; i < words; i++) {
        uint64_t word = next_random(&state);
        memcpy((char *)page + i * sizeof(word), &word, sizeof(word));
    }
    return page_checksum(page);
}
