#include "agent/memory/clean.h"

#include <errno.h>
#include <string.h>

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/records.h"
#include "agent/client/stats.h"
#include "agent/core/table.h"
#include "agent/os/addresses.h"
#include "agent/os/uffd.h"

static bool any_protected;

bool clean_keeps_record(const struct page *page, enum purpose purpose)
{
    if (!host_has_feature(HOST_KEEPS_RECORDS))
        return false;
    if (purpose == TO_SWEEP) /* it will leave again at once, so the room is not missed */
        return true;
    return link_channel()->terms.keep_copies &&
           (record_is_in_arena(page->record) || (purpose == TO_READ && !page->was_dirtied));
}

bool clean_needs_protection(const struct page *page, enum purpose purpose)
{
    return clean_keeps_record(page, purpose) && !record_is_in_arena(page->record);
}

void clean_note_protected(struct page *page)
{
    page->is_clean = any_protected = true;
}

bool clean_allow_writes(uintptr_t address)
{
    struct page *page = table_find(address);
    if (page_is(page, PAGE_LOCAL) && page->is_clean) {
        page->is_clean = false;
        page->was_dirtied = true;
        page_release_hold(page);
    }
    long result = uffd_write_protect(address, 1, false);
    if (result == -ENOENT)
        uffd_wake(address, PAGE_BYTES);
    return result != -EAGAIN;
}

void clean_forget_protection(void)
{
    struct page *page;
    for (uintptr_t at = 0; any_protected && (page = table_next_used(&at, ADDRESS_LIMIT));
         at += PAGE_BYTES)
        if (page->is_clean)
            page->is_clean = false;
    any_protected = false;
}

void clean_judge(const struct unmapped_page *pages, size_t count)
{
    const struct unmapped_page *candidates[READING_PAGES];
    uint32_t records[READING_PAGES];
    size_t found = 0;
    for (size_t i = 0; i < count; i++) {
        struct page *page = table_find(pages[i].address);
        bool matches =
            page->hold && record_at(page->record)->checksum == page_checksum(pages[i].bytes);
        page->is_clean &= matches;
        if (matches && !page->is_clean) {
            candidates[found] = &pages[i];
            records[found++] = page->record;
        }
    }
    for (size_t first = 0; first < found;) {
        struct reading reading = records_read(records + first, found - first);
        for (size_t i = 0; i < reading.count && first + i < found; i++)
            table_find(candidates[first + i]->address)->is_clean =
                memcmp(reading.pages + i * PAGE_BYTES, candidates[first + i]->bytes, PAGE_BYTES) ==
                0;
        first += max_u64(reading.count, 1);
    }
}

void clean_forget_record(struct page *page)
{
    static unsigned turn;
    page_release_hold(page);
    if (++turn % 4 == 0) /* it may have become a page that is only read */
        page->was_dirtied = false;
}
