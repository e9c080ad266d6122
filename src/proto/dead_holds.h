/* The lock-free half of the reverse map. Pagers mark holds dead and go on; the host, which alone
 * adds and removes entries, collects them later. A hold's number is free again once its mark has
 * gone, which is only after the host has unbound it. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

#define HOLD_LIMIT (1U << 28)
#define HOLD_BLOCK 4096U

struct dead_holds {
    _Atomic uint64_t blocks[HOLD_LIMIT / HOLD_BLOCK / 64]; /* which blocks may have marks */
    _Atomic uint64_t marks[HOLD_LIMIT / 64];
};

void dead_holds_mark(struct dead_holds *dead, uint32_t hold);

/* Calls `unbind` for each marked hold of one block. */
void dead_holds_collect_block(struct dead_holds *dead, uint32_t block,
                              void (*unbind)(void *context, uint32_t hold), void *context);
/* Calls `unbind` for each marked hold in the blocks that start below `limit`. With `thorough` it
 * trusts no summary, since a collector may have died half-way. */
void dead_holds_collect(struct dead_holds *dead, uint32_t limit, bool thorough,
                        void (*unbind)(void *context, uint32_t hold), void *context);
