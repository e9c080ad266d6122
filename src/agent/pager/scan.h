/* Looking for zero and duplicate pages, one leaf at a time, within a CPU quota. */
#pragma once

#include "agent/client/requests.h"

/* Does the next piece of work, if any. Returns when it next has some. */
uint64_t scan_step(void);
/* Takes in the host's answer to an offer or a share. False: try later. */
bool scan_finish(struct client_request *request);
void scan_start(void);
