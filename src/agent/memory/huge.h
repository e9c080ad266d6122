/* Splitting the guest's huge pages, and making them again.
 *
 * MOVE splits a huge page by itself, but spins in the kernel for as long as anything else refers to
 * it. So a huge page is split first, by a call that gives up instead. */
#pragma once

#include "base/util.h"

bool huge_is_possible(uintptr_t address);
/* Turns the huge page at `address`, if it is one, into small ones. False if it is held. */
bool huge_split(uintptr_t address);
/* Splits the huge pages that a change to this range would cut through. */
void huge_split_edges(uintptr_t start, uintptr_t end);
/* While the guest has room for all its memory: joins one leaf of small pages, if it finds one
 * whose region asks for that. Returns when to call again. */
uint64_t huge_rejoin(void);
