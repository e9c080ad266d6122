/* When each leaf is next scanned for zero and duplicate pages. Only the pager uses it. */
#pragma once

#include "agent/core/table.h"
#include "base/clock.h"

#define FIRST_LOOK_NS MILLISECONDS(300)

void schedule_scan(struct leaf *leaf, uint64_t delay_ns);
/* A look at the page's leaf: soon, or at leisure. */
void schedule_scan_after_first_touch(uintptr_t address);
void schedule_scan_after_return(uintptr_t address);

/* No leaf is due before this. */
uint64_t schedule_next_search_ns(void);
struct leaf *schedule_find_due_leaf(void);
void schedule_start(void);
