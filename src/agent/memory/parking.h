/* A ring of pages that are unmapped but still local. One that is missed comes back without a
 * remote read. Every victim passes through it, and Clock keeps it long, as its accessed bit. */
#pragma once

#include "agent/core/states.h"

struct parked {
    uintptr_t address; /* 0 once the page has left the ring */
    const void *bytes;
};

/* The ring's length in pages, gaps included: all of it is local memory. */
uint64_t parking_span(void);
uint64_t parking_table_bytes(void);
/* How many more pages Clock should park before any leaves. */
uint64_t parking_vacancies(void);

/* Both take local pages from the guest, if they can. The second needs an empty ring and at most
 * REQUEST_PAGES, and saves a copy by leaving the bytes in staging. */
void parking_add(const uintptr_t *addresses, size_t count);
void parking_add_briefly(const uintptr_t *addresses, size_t count);
/* Position 0 is the oldest. */
struct parked *parking_at(size_t position);
void parking_drop_oldest(size_t count);

/* False: try later. */
bool parking_return(uintptr_t address);
/* `address` is the page's new one, or 0 if it is gone. */
void parking_readdress(const struct page *page, uintptr_t address);
