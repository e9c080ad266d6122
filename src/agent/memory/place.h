/* Mapping private pages. The table changes only for pages that the kernel has taken. */
#pragma once

#include "agent/client/requests.h"

/* Maps up to `count` adjacent pages whose bytes we have. Returns how many; 0 means try later. */
size_t place_pages(uintptr_t address, const void *bytes, size_t count);
/* Serves a fault on a blank page, and fills ahead if the guest is moving through fresh memory.
 * False: try later. */
bool place_zeros(uintptr_t address, bool for_write);
/* Serves a fault on a page that should be mapped: it is stale, or the page was discarded. */
bool place_zeros_if_missing(uintptr_t address);

/* Maps a leaving page again. False: try later. */
bool place_leaving_page(uintptr_t address);
/* The same for all that are still in a request. */
bool place_leaving_pages(struct client_request *request);
