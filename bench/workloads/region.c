#include "workloads/region.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>

#include "base/log.h"
#include "base/page.h"
#include "base/units.h"

#define HUGE_BYTES MIB(2)

_Static_assert(sizeof(struct record) * PAGE_RECORDS == PAGE_BYTES, "records must fill a page");

static char *map_memory(uint64_t bytes, int sharing)
{
    char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        log_fatal("cannot map %s: %s; choose a smaller --size", format_size(bytes).text,
                  strerror(errno));
    return memory;
}

static struct record *page_at(const struct region *region, uint64_t page)
{
    return &region->records[page * PAGE_RECORDS];
}

static uint16_t *writes_of(const struct region *region, uint64_t page, uint64_t writer)
{
    return &region->writes[writer * region->pages + page];
}

static uint64_t first_record(const struct region *region, uint64_t page)
{
    uint64_t original = page - region->twins < region->twins ? page - region->twins : page;
    return (region->seed << 40) + original * PAGE_RECORDS;
}

static void fill_page(struct region *region, uint64_t page)
{
    struct record *records = page_at(region, page);
    uint64_t first = first_record(region, page);
    for (uint64_t i = 0; i < PAGE_RECORDS; i++)
        records[i] = record_make(first + i);
}

void region_fill(struct region *region)
{
    uint64_t bytes = region->pages * PAGE_BYTES;
    char *memory = map_memory(bytes + HUGE_BYTES, MAP_PRIVATE);
    memory += -(uintptr_t)memory % HUGE_BYTES;
    if (region->huge && madvise(memory, bytes, MADV_HUGEPAGE))
        log_warning("this kernel gives no huge pages: %s", strerror(errno));
    region->records = (struct record *)memory;
    /* Shared memory is not paged by memblade, so a fault in it cannot hide itself here. */
    region->writes =
        (uint16_t *)map_memory(region->pages * region->writers * sizeof(uint16_t), MAP_SHARED);
    for (uint64_t page = 0; page < region->pages; page++)
        fill_page(region, page);
}

static _Noreturn void report_damage(uint64_t page, uint64_t record, const char *damage)
{
    log_fatal("wrong data in page %" PRIu64 ", record %" PRIu64 ": %s", page, record, damage);
}

static void check_record(const struct region *region, uint64_t page, uint64_t record)
{
    const struct record *found = &page_at(region, page)[record];
    if (!record_is(found, first_record(region, page) + record))
        report_damage(page, record, found->key ? "it holds something else" : "it holds zeros");
}

static void check_updates(const struct region *region, uint64_t page, uint64_t record)
{
    uint64_t wanted = record < region->writers ? *writes_of(region, page, record) : 0;
    if (page_at(region, page)[record].updates != wanted)
        report_damage(page, record, "a write was lost, or was another's");
}

void region_access(struct region *region, uint64_t page, uint64_t record, uint64_t writer,
                   bool write)
{
    if (write && page >= 2 * region->twins) {
        /* One instruction, so that the page's first fault is a write, as a program's would be. */
        uint16_t *writes = writes_of(region, page, writer);
        uint64_t *updates = &page_at(region, page)[writer].updates;
        if (__atomic_exchange_n(updates, (uint16_t)(*writes + 1), __ATOMIC_RELAXED) != *writes)
            report_damage(page, writer, "a write was lost, or was another's");
        ++*writes;
    } else {
        check_updates(region, page, writer);
    }
    check_record(region, page, record);
}

bool region_is_resident(const struct region *region, uint64_t page)
{
    unsigned char state = 0;
    return mincore(page_at(region, page), PAGE_BYTES, &state) == 0 && (state & 1);
}

void region_check_page(const struct region *region, uint64_t page)
{
    for (uint64_t record = 0; record < PAGE_RECORDS; record++) {
        check_record(region, page, record);
        check_updates(region, page, record);
    }
}

void region_discard_page(struct region *region, uint64_t page)
{
    if (madvise(page_at(region, page), PAGE_BYTES, MADV_DONTNEED))
        log_fatal("cannot discard page %" PRIu64 ": %s", page, strerror(errno));
    if (!page_is_zero(page_at(region, page)))
        report_damage(page, 0, "it was discarded, and does not read as zeros");
    fill_page(region, page);
    for (uint64_t writer = 0; writer < region->writers; writer++)
        *writes_of(region, page, writer) = 0;
}
