#include "proto/dead_holds.h"

void dead_holds_mark(struct dead_holds *dead, uint32_t hold)
{
    /* The mark comes first and the collector clears the summary first, so none is missed. */
    uint32_t block = hold / HOLD_BLOCK;
    atomic_fetch_or(&dead->marks[hold / 64], 1ULL << hold % 64);
    if (!(atomic_load(&dead->blocks[block / 64]) >> block % 64 & 1))
        atomic_fetch_or(&dead->blocks[block / 64], 1ULL << block % 64);
}

void dead_holds_collect_block(struct dead_holds *dead, uint32_t block,
                              void (*unbind)(void *context, uint32_t hold), void *context)
{
    atomic_fetch_and(&dead->blocks[block / 64], ~(1ULL << block % 64));
    for (uint32_t first = block * HOLD_BLOCK; first < (block + 1) * HOLD_BLOCK; first += 64) {
        uint64_t marks = atomic_load(&dead->marks[first / 64]);
        for (uint64_t left = marks; left; left &= left - 1)
            unbind(context, first + (uint32_t)__builtin_ctzll(left));
        if (marks)
            atomic_fetch_and(&dead->marks[first / 64], ~marks);
    }
}

void dead_holds_collect(struct dead_holds *dead, uint32_t limit, bool thorough,
                        void (*unbind)(void *context, uint32_t hold), void *context)
{
    for (uint32_t block = 0; block * HOLD_BLOCK < limit; block++)
        if (thorough || (atomic_load(&dead->blocks[block / 64]) >> block % 64 & 1))
            dead_holds_collect_block(dead, block, unbind, context);
}
