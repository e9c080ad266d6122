/* Memory that knows what it should hold. Any wrong byte is fatal.
 *
 * Every page is 64 records. Writer N counts its writes to a page in record N, and in a table kept
 * apart, so threads share all pages without a lock and a lost or stale write is noticed.
 */
#pragma once

#include "workloads/records.h"

#define PAGE_RECORDS 64
#define MOST_WRITERS PAGE_RECORDS

struct region {
    uint64_t pages;
    uint64_t twins; /* pages 0 to twins - 1 are repeated by the next, and are never written */
    uint64_t writers;
    uint64_t seed; /* regions with one seed hold the same data */
    bool huge;     /* ask for transparent huge pages */
    /* Set by region_fill(): */
    struct record *records;
    uint16_t *writes;
};

void region_fill(struct region *region);
/* Checks one record of the page and this writer's count, which `write` then raises. */
void region_access(struct region *region, uint64_t page, uint64_t record, uint64_t writer,
                   bool write);
bool region_is_resident(const struct region *region, uint64_t page);
/* These two need the writers to be still. */
void region_check_page(const struct region *region, uint64_t page);
/* Discards a page, checks that it reads as zeros, and fills it afresh. */
void region_discard_page(struct region *region, uint64_t page);
