/* Bringing remote pages back: straight from a frame or a shared-memory blade if possible, else
 * through the host. */
#pragma once

#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"
#include "base/clock.h"

#define READ_AHEAD_PATIENCE_NS MILLISECONDS(20)

/* Serves a fault on a remote page, or sets that in motion. False: try later. */
bool fetch(const struct fault *fault);
/* The same, with the next `pages` - 1 pages in place of read-ahead. */
bool fetch_adjacent(const struct fault *fault, size_t pages);
/* Makes a page remote again if it was only read ahead, and its request seems to be stuck. */
bool fetch_leave_if_held_up(uintptr_t address);
/* Takes in the host's answer. False: try later. */
bool fetch_finish(struct client_request *request);
