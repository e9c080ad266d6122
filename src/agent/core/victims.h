/* Choosing the local pages that leave next. Only the pager uses it.
 *
 * One hand goes round the guest's pages in address order, so that victims come in runs. Round-robin
 * and Clock take every page that it meets; the adaptive policy spares some. Under that policy the
 * pages that a sweep has brought in leave first, so that the hand need not move for them. */
#pragma once

#include "proto/policy.h"

#define SWEPT_AGE INT8_MAX /* it lasts until the page is next local */

/* Returns how many it found, which may be none although a later call would find some. */
size_t victims_pick(enum policy policy, uintptr_t *victims, size_t wanted);
/* A page that a thread has just waited for is not taken before the thread can use it. */
void victims_spare(uintptr_t address);
void victims_note_swept(uintptr_t address);
/* When the guest's local pages last turned over: as old as its victims would be, taken in order. */
uint64_t victims_since_ns(void);

void victims_begin_batch(void);
/* Whether the hand has gone round so often for this batch that no more can be found. */
bool victims_have_run_out(void);
