/* Memory that would be ours to manage but is left to the kernel, and why. It is changed like the
 * regions. Only a statistic depends on it, so it forgets ranges that it has no room for. */
#pragma once

#include "agent/core/regions.h"

/* `reason` must last. With `may_return`, unmanaged_take_returning() will find the range. */
void unmanaged_add(struct region range, const char *reason, bool may_return);
void unmanaged_remove(uintptr_t start, uintptr_t end);
/* Removes the first such piece of [start, end), and copies it out. */
bool unmanaged_take_returning(uintptr_t start, uintptr_t end, struct region *piece);
/* For any thread. */
bool unmanaged_may_overlap(uintptr_t start, uintptr_t end);
uint64_t unmanaged_bytes(void);
/* That of the largest range, or "". */
const char *unmanaged_reason(void);
