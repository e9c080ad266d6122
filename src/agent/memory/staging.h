/* Taking local pages away from the guest, atomically, unless they are under DMA. */
#pragma once

#include "base/util.h"

/* Gets the page's only copy, and must change its state. */
typedef void take_page(void *context, uintptr_t address, const void *bytes);

long staging_start(void);
/* `addresses` are local pages. Those that cannot be taken now stay as they are. */
void staging_take(const uintptr_t *addresses, size_t count, take_page *take, void *context);
/* The same, but the bytes stay where they are until the loan ends or `recall` has returned. */
void staging_lend(const uintptr_t *addresses, size_t count, take_page *take, void (*recall)(void));
void staging_end_loan(void);
bool staging_contains(const void *bytes);

bool staging_may_be_huge(uintptr_t address);
/* Turns the huge page at `address`, if it is one, into small ones. False if it is under DMA. */
bool staging_split_huge(uintptr_t address);
/* Splits the huge pages that a change to this range would cut through. */
void staging_split_edges(uintptr_t start, uintptr_t end);
void staging_note_fork(void);
/* Undoes what mlockall did to the staging area. */
void staging_unlock(void);

/* While a fork is near, no page may be taken away. */
void staging_pause(bool paused);
bool staging_is_paused(void);
