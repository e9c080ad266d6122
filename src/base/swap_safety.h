/* A process that serves swap must never wait for memory that only swapping can free. */
#pragma once

#include "base/util.h"

enum swap_risk {
    SWAP_RISK_NOT_LOCKED = 1 << 0,
    SWAP_RISK_NOT_FLUSHER = 1 << 1,
};

/* Locks the process's code and stack, and from now on every page that it touches, and keeps the
 * kernel from starting I/O to find memory for it. Returns the risks that remain. */
unsigned swap_safety_begin(void);
void swap_safety_end(void);

/* Brings in memory that is to be used later, which then stays. Changes no byte. */
void swap_safety_populate(const void *start, size_t length, bool for_writing);
/* Leaves malloc this much free memory that is already locked. */
void swap_safety_reserve_heap(size_t length);

/* What to do about `risks`, which is not 0. */
const char *swap_safety_advice(unsigned risks);
