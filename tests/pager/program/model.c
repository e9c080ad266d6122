#include "program/model.h"

#include "kernel/space.h"
#include "report.h"
#include "scenario.h"

static struct expected pages[(PROGRAM_END - PROGRAM_START) / PAGE_BYTES];

struct expected *model_at(uintptr_t address)
{
    return &pages[(address - PROGRAM_START) / PAGE_BYTES];
}

bool model_allows(uintptr_t address, bool is_write)
{
    if (address < PROGRAM_START || address >= PROGRAM_END)
        return false;
    const struct expected *page = model_at(address);
    return page->is_mapped && page->change != BEING_REMAPPED &&
           !(is_write && (page->is_read_only || page->change == BEING_DISCARDED));
}

void model_check(uintptr_t address, struct content found)
{
    const struct expected *page = model_at(address);
    require(content_equal(found, page->content) ||
                (page->change == BEING_DISCARDED && content_equal(found, ZEROS)),
            "%#lx reads as %lu/%lu, not %lu/%lu", address, found.first, found.last,
            page->content.first, page->content.last);
}

struct content model_invent_content(uintptr_t address, uint64_t style)
{
    static uint64_t serial = 1000;
    switch (style % 8) {
    case 0:
        return ZEROS;
    case 1:
    case 2:
        return (struct content){1 + address / PAGE_BYTES % 48, 0};
    case 3:
    case 4:
        return (struct content){model_at(address)->content.first, ++serial};
    default:
        return (struct content){++serial, 0};
    }
}

bool model_begin_change(struct range range, enum change change)
{
    FOR_EACH_PAGE (at, range.start, range_end(range))
        if (model_at(at)->change != UNCHANGING)
            return false;
    FOR_EACH_PAGE (at, range.start, range_end(range))
        model_at(at)->change = change;
    return true;
}

void model_end_change(struct range range)
{
    FOR_EACH_PAGE (at, range.start, range_end(range))
        model_at(at)->change = UNCHANGING;
}

static void replace(uintptr_t address, struct expected page)
{
    page.change = model_at(address)->change;
    *model_at(address) = page;
}

void model_map(struct range range)
{
    FOR_EACH_PAGE (at, range.start, range_end(range))
        replace(at, (struct expected){.is_mapped = true});
}

void model_unmap(struct range range)
{
    FOR_EACH_PAGE (at, range.start, range_end(range))
        replace(at, (struct expected){0});
}

void model_discard(struct range range)
{
    FOR_EACH_PAGE (at, range.start, range_end(range)) {
        model_at(at)->content = ZEROS;
        model_at(at)->transfer = NULL;
    }
}

void model_move(struct range from, uintptr_t to)
{
    FOR_EACH_PAGE (at, from.start, range_end(from))
        replace(at - from.start + to, *model_at(at));
    model_unmap(from);
}
