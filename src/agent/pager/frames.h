/* Faults on shared pages: mapping frames, asking for evicted ones, and copy on write. */
#pragma once

#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"

/* Maps the filled frames at the start of a shared run. Returns how many, 0 if the first is not
 * filled, or a negative errno as uffd.h describes. */
long frames_map(uintptr_t address, size_t pages);
/* Serves a fault on a page that maps a frame. False: try later. */
bool frames_serve(const struct fault *fault);
/* Serves a read of a remote page by mapping the frame that other pages use, if there is one. */
bool frames_rejoin(const struct fault *fault);
/* Has the host fill the frame of a shared page, unless that is under way or no request is free.
 * Returns how many pages it has asked for. */
size_t frames_ask_for_fill(const struct fault *fault, size_t limit);
/* Takes in the host's answer. */
void frames_finish_fill(struct client_request *request);
