/* Choosing the local pages that leave next. Only the pager uses it. */
#pragma once

#include "base/util.h"

/* Returns how many it found, which may be none although a later call would find some. */
size_t victims_pick(uintptr_t *victims, size_t wanted);
/* A page that a thread has just waited for is not taken before the thread can use it. */
void victims_spare(uintptr_t address);
/* Since when the next victim has been local, or 0. */
uint64_t victims_next_since_ns(void);

void victims_note_progress(void);
/* True, once, when the hand has gone round so often in vain that nothing can leave. */
bool victims_have_run_out(void);
