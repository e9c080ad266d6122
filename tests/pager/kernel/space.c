#include "kernel/space.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "kernel/frame_file.h"
#include "report.h"

static struct entry entries[(SPACE_END - PROGRAM_START) / PAGE_BYTES];

void space_start(void)
{
    void *space = mmap((void *)PROGRAM_START, SPACE_END - PROGRAM_START, PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    require(space != MAP_FAILED && mprotect((void *)VISIBLE_START, SPACE_END - VISIBLE_START,
                                            PROT_READ | PROT_WRITE) == 0,
            "cannot reserve the guest's addresses");
}

bool space_contains(uintptr_t start, size_t bytes)
{
    return start >= PROGRAM_START && start < SPACE_END && bytes <= SPACE_END - start;
}

struct entry *entry_at(uintptr_t address)
{
    require(space_contains(address, 1), "%#lx is no address of the guest's", address);
    return &entries[(address - PROGRAM_START) / PAGE_BYTES];
}

uint32_t frame_at(uintptr_t address)
{
    return (int64_t)(address / PAGE_BYTES) + entry_at(address)->traits.frame_shift;
}

bool is_mapped(uintptr_t start, uintptr_t end)
{
    FOR_EACH_PAGE (at, start, end)
        if (!entry_at(at)->traits.origin)
            return false;
    return true;
}

static bool could_merge(const struct traits *a, const struct traits *b)
{
    return a->access == b->access && a->watch == b->watch && a->maps_frames == b->maps_frames &&
           a->frame_shift == b->frame_shift && a->wants_huge == b->wants_huge &&
           a->is_not_forked == b->is_not_forked && a->is_wiped_on_fork == b->is_wiped_on_fork;
}

uintptr_t mapping_end(uintptr_t address, uintptr_t limit)
{
    const struct entry *first = entry_at(address), *next = first + 1;
    for (address += PAGE_BYTES; address < limit; address += PAGE_BYTES, next++)
        if (next->traits.origin != first->traits.origin ||
            (first->traits.origin && !could_merge(&first->traits, &next->traits)))
            break;
    return address;
}

void mapping_settle(uintptr_t start, uintptr_t end)
{
    static unsigned last_origin;
    unsigned origin = ++last_origin;
    bool is_empty = true;
    FOR_EACH_PAGE (at, start, end)
        is_empty &= !entry_at(at)->page;
    const uintptr_t neighbours[] = {end, start - PAGE_BYTES};
    for (size_t i = 0; is_empty && i < COUNT_OF(neighbours); i++)
        if (space_contains(neighbours[i], 1) && entry_at(neighbours[i])->traits.origin &&
            could_merge(&entry_at(neighbours[i])->traits, &entry_at(start)->traits))
            origin = entry_at(neighbours[i])->traits.origin;
    FOR_EACH_PAGE (at, start, end)
        entry_at(at)->traits.origin = origin;
}

size_t count_private_pages(void)
{
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(entries); i++)
        count += entries[i].page != NULL;
    return count;
}

static void show(uintptr_t address, struct content content)
{
    if (address >= VISIBLE_START)
        content_write((void *)address, content);
}

void page_create(uintptr_t address, struct content content)
{
    entry_clear(address);
    struct entry *entry = entry_at(address);
    entry->kind = PRIVATE_PAGE;
    entry->page = calloc(1, sizeof(*entry->page));
    require(entry->page, "out of memory");
    entry->page->address = address;
    page_write(entry->page, content);
}

void page_write(struct physical *page, struct content content)
{
    page->content = content;
    show(page->address, content);
}

bool page_is_held(const struct physical *page)
{
    return page->pins > 0 || page->references > 0;
}

void page_put(struct physical *page)
{
    if (!page->address && !page_is_held(page))
        free(page);
}

static struct physical *detach(uintptr_t address)
{
    struct entry *entry = entry_at(address);
    struct physical *page = entry->page;
    huge_page_unmap_whole(address);
    *entry = (struct entry){.traits = entry->traits};
    if (page) {
        page->address = 0;
        show(address, ZEROS);
    }
    return page;
}

void entry_clear(uintptr_t address)
{
    struct physical *page = detach(address);
    if (page)
        page_put(page);
}

void entry_move(uintptr_t to, uintptr_t from)
{
    struct entry *target = entry_at(to);
    target->kind = entry_at(from)->kind;
    target->is_protected = entry_at(from)->is_protected;
    target->page = detach(from);
    if (target->page) {
        target->page->address = to;
        show(to, target->page->content);
    }
}

struct content entry_read(uintptr_t address)
{
    const struct entry *entry = entry_at(address);
    if (entry->kind == FRAME_PAGE)
        return frame_file_read(frame_at(address));
    return entry->page ? entry->page->content : ZEROS;
}

void huge_page_make(uintptr_t leaf)
{
    static unsigned last_number;
    last_number++;
    FOR_EACH_PAGE (at, leaf, leaf + LEAF_BYTES) {
        page_create(at, entry_read(at));
        entry_at(at)->page->huge_page = last_number;
    }
    FOR_EACH_PAGE (at, leaf, leaf + LEAF_BYTES)
        entry_at(at)->is_huge = true;
}

void huge_page_unmap_whole(uintptr_t address)
{
    if (entry_at(address)->is_huge)
        FOR_EACH_PAGE (at, leaf_start(address), leaf_start(address) + LEAF_BYTES)
            entry_at(at)->is_huge = false;
}

bool huge_page_has(const struct physical *part, bool pins_only)
{
    for (size_t i = 0; part->huge_page && i < COUNT_OF(entries); i++) {
        const struct physical *page = entries[i].page;
        if (page && page->huge_page == part->huge_page &&
            (pins_only ? page->pins > 0 : page_is_held(page)))
            return true;
    }
    return false;
}

bool huge_page_split(const struct physical *part)
{
    unsigned number = part->huge_page;
    if (!number)
        return true;
    bool is_held = huge_page_has(part, false);
    meet(is_held ? HUGE_PAGE_HELD : HUGE_PAGE_SPLIT);
    if (is_held)
        return false;
    for (size_t i = 0; i < COUNT_OF(entries); i++) {
        if (entries[i].page && entries[i].page->huge_page == number) {
            entries[i].page->huge_page = 0;
            entries[i].is_huge = false;
        }
    }
    return true;
}
