#include "agent/pager/sift.h"

#include <string.h>

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/core/table.h"
#include "agent/memory/parking.h"

/* About the time between two faults. A run that can be read at once may go on. */
#define SLICE_PAGES 3

static bool may_be_unchanged(const struct page *page, const void *bytes)
{
    return page->hold && link_channel()->terms.keep_copies &&
           record_at(page->record)->checksum == page_checksum(bytes);
}

/* Hashes only find candidates. */
static void drop_unchanged(struct parked **candidates, const uint32_t *records, size_t count,
                           note_page *evicted)
{
    for (size_t first = 0; first < count;) {
        struct reading reading = records_read(records + first, count - first);
        for (size_t i = 0; i < reading.count && first + i < count; i++) {
            struct parked *parked = candidates[first + i];
            if (memcmp(reading.pages + i * PAGE_BYTES, parked->bytes, PAGE_BYTES) != 0)
                continue;
            evicted(table_change(parked->address, ON_STORED));
            parked->address = 0;
        }
        first += max_u64(reading.count, 1);
    }
}

size_t sift_parked(size_t first, size_t end, note_page *evicted)
{
    struct parked *candidates[READING_PAGES];
    uint32_t records[READING_PAGES];
    size_t count = 0, next = first;
    for (end = min_u64(end, first + READING_PAGES);
         next < end && (next < first + SLICE_PAGES || count == next - first); next++) {
        struct parked *parked = parking_at(next);
        if (!parked->address)
            continue;
        const struct page *page = table_find(parked->address);
        if (page_is_zero(parked->bytes)) {
            page_release_hold(table_change(parked->address, ON_FOUND_ZERO));
            parked->address = 0;
        } else if (may_be_unchanged(page, parked->bytes)) {
            candidates[count] = parked;
            records[count++] = page->record;
        }
    }
    drop_unchanged(candidates, records, count, evicted);
    return next;
}
