/* Mapping private pages. The table changes only for pages that the kernel has taken. */
#pragma once

#include "agent/client/requests.h"

/* Maps up to `count` adjacent pages whose bytes we have. Returns how many; 0 means try later. */
size_t place_pages(uintptr_t address, const void *bytes, size_t count, bool write_protected);
/* Maps the very page that is at `from`. False: try later. */
bool place_by_moving(uintptr_t address, uintptr_t from);
/* Serves a fault on a blank page, and fills ahead if the guest is moving through fresh memory.
 * Says how many small pages it has added to the table, if any. False: try later. */
bool place_zeros(uintptr_t address, bool for_write, size_t *small_pages);
/* Serves a fault on a page that should be mapped: it is stale, or the page was discarded. */
bool place_zeros_if_missing(uintptr_t address);

/* Maps a leaving page again. False: try later. */
bool place_leaving_page(uintptr_t address);
/* The same for all that are still in a request. */
bool place_leaving_pages(struct client_request *request);

bool place_parked_page(uintptr_t address);

/* Maps the zero page where a page of zeros was dropped. It may have to be called again. */
void place_dropped_page(uintptr_t address);
