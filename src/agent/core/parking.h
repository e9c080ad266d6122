/* Clock's ring of pages that are unmapped but still local. One that is missed comes back without a
 * remote read, which is Clock's accessed bit. Only the pager uses it. */
#pragma once

#include "agent/core/states.h"

/* The ring's length in pages, gaps included: all of it is local memory. */
uint64_t parking_span(void);
uint64_t parking_table_bytes(void);
/* False if there is no address space for the ring. */
bool parking_is_possible(void);
/* How many more pages should be parked before any leaves. */
uint64_t parking_vacancies(void);

/* Copies a staged page into a vacancy. */
void parking_add(uintptr_t address, const void *bytes);
/* Position 0 is the oldest. */
struct unmapped_page parking_at(size_t position);
const void *parking_bytes(const struct page *page);
/* Call before a parked page changes state. `address` is its new one, or 0 if it leaves the ring. */
void parking_readdress(const struct page *page, uintptr_t address);
void parking_drop_oldest(size_t count);
