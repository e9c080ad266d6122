/* The model's operations that make, drop and change mappings in place. */
#include <sys/mman.h>

#include "model.h"

#define MAX_LOCKED_RUN ((size_t)16)

static void note_reset(const struct step *step, unsigned flags)
{
    for (struct page *page = step_pages(step); page < step_pages(step) + step->count; page++) {
        page->content = (struct content){0};
        page->flags = flags;
        page->mapping = step->serial;
    }
    record(step);
}

void note_mapped(const struct step *step)
{
    note_reset(step, MAPPED | READABLE | WRITABLE);
}

void note_unmapped(const struct step *step)
{
    note_reset(step, 0);
}

/* Linux may split mappings at the ends of the step. */
static void note_attributes(const struct step *step, unsigned clear, unsigned set)
{
    for (struct page *page = step_pages(step); page < step_pages(step) + step->count; page++) {
        page->flags = (page->flags & ~clear) | set;
        page->mapping = mix(page->mapping, step->serial);
    }
    record(step);
}

static void advise(const struct step *step, int advice)
{
    REQUIRE(call_madvise(step->via, step_start(step), step_bytes(step), advice) == 0);
}

bool op_discard(struct step *step)
{
    if (!narrow(step, MAPPED, LOCKED))
        return false;
    advise(step, MADV_DONTNEED);
    for (size_t i = 0; i < step->count; i++)
        step_pages(step)[i].content = (struct content){0};
    record(step);
    return true;
}

bool op_free(struct step *step)
{
    if (!narrow(step, MAPPED, LOCKED))
        return false;
    advise(step, MADV_FREE);
    for (size_t i = 0; i < step->count; i++)
        step_pages(step)[i].flags |= FREED;
    record(step);
    return true;
}

bool op_map(struct step *step)
{
    char *start = step_start(step);
    bool reserve_first = roll(step, 4) == 0;
    int flags = MAP_FIXED | (roll(step, 8) ? 0 : MAP_POPULATE);
    REQUIRE(call_mmap(step->via, start, step_bytes(step), reserve_first ? PROT_NONE : READ_WRITE,
                      flags) == start);
    if (reserve_first)
        REQUIRE(call_mprotect(step->via, start, step_bytes(step), READ_WRITE) == 0);
    note_mapped(step);
    return true;
}

/* Keeps zones from crumbling into small mappings, and fills them again. */
bool op_renew(struct step *step)
{
    step->first = 0;
    step->count = ZONE_PAGES;
    op_map(step);
    step->count = ZONE_PAGES / 2;
    op_write(step);
    step->first = ZONE_PAGES / 2;
    return op_duplicate(step);
}

bool op_unmap(struct step *step)
{
    REQUIRE(call_munmap(step->via, step_start(step), step_bytes(step)) == 0);
    note_unmapped(step);
    return true;
}

bool op_protect(struct step *step)
{
    static const struct {
        int protection;
        unsigned flags;
    } choices[] = {
        {PROT_NONE, 0},
        {PROT_READ, READABLE},
        {READ_WRITE | PROT_EXEC, READABLE | WRITABLE},
        {READ_WRITE, READABLE | WRITABLE},
    };
    size_t choice = roll(step, COUNT_OF(choices));
    if (choices[choice].protection == READ_WRITE) { /* widely, to undo the others */
        step->first /= 2;
        step->count = ZONE_PAGES - step->first;
    }
    if (!narrow(step, MAPPED, 0))
        return false;
    int protection = choices[choice].protection;
    REQUIRE(call_mprotect(step->via, step_start(step), step_bytes(step), protection) == 0);
    note_attributes(step, READABLE | WRITABLE, choices[choice].flags);
    return true;
}

/* Unlocks the zone's locked run if it has one, so that little is ever locked. */
bool op_lock(struct step *step)
{
    struct step locked = *step;
    locked.first = 0;
    locked.count = ZONE_PAGES;
    if (narrow(&locked, LOCKED, 0)) {
        REQUIRE(call_munlock(step->via, step_start(&locked), step_bytes(&locked)) == 0);
        note_attributes(&locked, LOCKED, 0);
        return true;
    }
    if (step->count > MAX_LOCKED_RUN)
        step->count = MAX_LOCKED_RUN;
    if (!narrow(step, READABLE, 0))
        return false;
    REQUIRE(call_mlock(step->via, step_start(step), step_bytes(step)) == 0);
    note_attributes(step, 0, LOCKED);
    return true;
}

static bool toggle(struct step *step, unsigned flag, int advice_on, int advice_off)
{
    if (!narrow(step, MAPPED, 0))
        return false;
    bool on = roll(step, 2);
    advise(step, on ? advice_on : advice_off);
    note_attributes(step, flag, on ? flag : 0);
    return true;
}

bool op_dont_fork(struct step *step)
{
    return toggle(step, DONT_FORK, MADV_DONTFORK, MADV_DOFORK);
}

bool op_wipe_on_fork(struct step *step)
{
    return toggle(step, WIPE_ON_FORK, MADV_WIPEONFORK, MADV_KEEPONFORK);
}

bool op_huge(struct step *step)
{
    step->first = 0;
    step->count = ZONE_PAGES;
    return toggle(step, 0, MADV_HUGEPAGE, MADV_NOHUGEPAGE);
}

bool op_brk(struct step *step)
{
    size_t wanted = step->first, current = 0;
    while (current < ZONE_PAGES && (step->zone->pages[current].flags & MAPPED))
        current++;
    REQUIRE(call_brk(step->via, step->zone->start + wanted * PAGE) == 0);
    if (wanted < current) {
        step->count = current - wanted;
        note_unmapped(step);
        return true;
    }
    step->first = current;
    step->count = wanted - current;
    note_mapped(step);
    verify_readable(*step);
    return roll(step, 2) ? op_write(step) : op_duplicate(step);
}
