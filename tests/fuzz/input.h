/* Reads a fuzzer's input as a script. Past its end, everything is zero. */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "base/util.h"

#define REQUIRE(condition) ((condition) ? (void)0 : abort())

struct input {
    const uint8_t *bytes;
    size_t length;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void input_take(struct input *input, void *data, size_t length)
{
    size_t have = min_u64(length, input->length);
    memset(data, 0, length);
    memcpy(data, input->bytes, have);
    input->bytes += have;
    input->length -= have;
}

static inline uint64_t input_number(struct input *input, size_t bytes)
{
    uint64_t number = 0;
    input_take(input, &number, bytes);
    return number;
}

/* Often leaves a well-formed message alone, so that scripts get far. */
static inline void input_damage(struct input *input, void *message, size_t length)
{
    while (input_number(input, 1) >= 192) {
        size_t at = input_number(input, 2) % length;
        ((uint8_t *)message)[at] = (uint8_t)input_number(input, 1);
    }
}

/* Pages of all size classes, few enough to repeat. */
static inline void fill_page(char *page, uint8_t content)
{
    uint32_t state = content;
    memset(page, 0, 4096);
    for (size_t i = 0; i < (size_t)(content + 1) * 16; i++) {
        state = state * 1664525 + 1013904223;
        page[i] = (char)(state >> 24);
    }
}
