/* Clock's stand-in for the accessed bit: a ring of pages that are unmapped but still local.
 * One that is missed comes back without a remote read; one that reaches the end is evicted. */
#pragma once

#include "agent/staging.h"
#include "agent/states.h"

/* The ring's length in pages, gaps included: all of it is local memory. */
uint64_t parking_span(void);
uint64_t parking_table_bytes(void);
/* How many more pages the ring should take before any leaves it. */
uint64_t parking_vacancies(void);

void parking_add(void *unused, uintptr_t address, const void *bytes);
/* Passes the oldest pages to `take`, from at most `count` places. */
void parking_take_oldest(size_t count, take_page *take, void *context);
/* False: try later. */
bool parking_return(uintptr_t address);
/* `address` is the page's new one, or 0 if it is gone. */
void parking_readdress(const struct page *page, uintptr_t address);
