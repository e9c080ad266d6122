/* Looking for zero and duplicate pages, one leaf at a time, within a CPU quota. */
#pragma once

#include "agent/client/requests.h"

/* Schedule a look at the page's leaf: soon, or at leisure. */
void scan_note_first_touch(uintptr_t address);
void scan_note_return(uintptr_t address);

/* Does the next piece of work, if any. Returns when it next has some. */
uint64_t scan_step(void);
/* Takes in the host's answer to an offer or a share. False: try later. */
bool scan_finish(struct flight *flight);
void scan_start(void);
