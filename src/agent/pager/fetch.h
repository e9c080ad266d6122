/* Bringing remote pages back: straight from a frame or a shared-memory blade if possible, else
 * through the host. */
#pragma once

#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"

/* Serves a fault on a remote page, or sets that in motion. False: try later. */
bool fetch(const struct fault *fault);
/* The same, with the next `pages` - 1 pages in place of read-ahead. */
bool fetch_adjacent(const struct fault *fault, size_t pages);
/* Takes in the host's answer. False: try later. */
bool fetch_finish(struct client_request *request);
