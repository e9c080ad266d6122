/* Local pages that a fork has left shared with another process. Only the pager uses it. */
#pragma once

#include "base/util.h"

void inherited_note_fork(void);
bool inherited_pages_are_likely(void);
void inherited_note_departures(size_t pages);
/* They cannot be moved until they have been written, so the mover has the kernel copy them. */
void inherited_make_own(const uintptr_t *addresses, size_t count);
/* Has each process count only its share of them against the budget, so that a fork alone evicts
 * nothing. Returns when to call again. */
uint64_t inherited_measure(void);
