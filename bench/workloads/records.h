/* Data like a database's, which LZ4 shrinks to about half. A record is a function of its number, so
 * any one can be checked without a copy, and no two are equal. */
#pragma once

#include <string.h>

#include "base/util.h"

struct record {
    uint64_t key;
    uint64_t pointer;
    uint64_t amount;
    uint64_t updates; /* 0 at first, and free for a workload to change */
    char text[32];
};

/* SplitMix64's finaliser: a one-to-one scrambling. */
static inline uint64_t scramble(uint64_t x)
{
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
    x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
    return x ^ (x >> 31);
}

static inline uint64_t random_next(uint64_t *state)
{
    return scramble(*state += 0x9e3779b97f4a7c15);
}

static inline uint64_t random_below(uint64_t *state, uint64_t bound)
{
    return (uint64_t)(((unsigned __int128)random_next(state) * bound) >> 64);
}

/* At least 0 and less than 1. */
static inline double random_fraction(uint64_t *state)
{
    return (double)(random_next(state) >> 11) * 0x1p-53;
}

static inline struct record record_make(uint64_t number)
{
    static const char phrases[16][17] = {
        "order received, ", "payment pending ", "shipped by rail ", "held at customs ",
        "left with porter", "address unknown ", "refund approved ", "second reminder ",
        "north warehouse ", "fragile, upright", "gift wrapped in ", "account on hold ",
        "priority client ", "awaiting stock, ", "signed for by a ", "closed last week",
    };
    uint64_t key = scramble(number + 1), other = key * 0x9e3779b97f4a7c15;
    struct record record = {
        .key = key,
        .pointer = 0x7f3a00000000 | (other >> 40 << 4),
        .amount = (other >> 24) & 0xffff,
    };
    memcpy(record.text, phrases[(other >> 20) & 15], 16);
    memcpy(record.text + 16, phrases[(other >> 16) & 15], 16);
    return record;
}

/* Does not read `updates`, which another thread may be writing. */
static inline bool record_is(const struct record *record, uint64_t number)
{
    struct record wanted = record_make(number);
    return record->key == wanted.key && record->pointer == wanted.pointer &&
           record->amount == wanted.amount &&
           memcmp(record->text, wanted.text, sizeof(wanted.text)) == 0;
}
