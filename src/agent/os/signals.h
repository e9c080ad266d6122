/* The calling thread's signals, as the kernel's 64-bit sets. */
#pragma once

#include "base/util.h"

/* Returns the mask to restore. */
uint64_t signals_block(void);
void signals_restore(uint64_t mask);
/* Whether a signal that asks the program to stop will arrive once `mask` is restored. */
bool signals_ask_to_stop(uint64_t mask);
/* Lets through those that `mask` does and that have no handler. */
void signals_allow_unhandled(uint64_t mask);
