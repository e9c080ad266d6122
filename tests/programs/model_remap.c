/* The model's uses of mremap. Each starts from pages that Linux would have in one mapping. */
#include <sys/mman.h>

#include "model.h"

#define TO_ADDRESS (MREMAP_MAYMOVE | MREMAP_FIXED)

static bool narrow_to_mapping(struct step *step)
{
    if (!narrow(step, MAPPED, LOCKED))
        return false;
    size_t count = 1;
    while (count < step->count && step_pages(step)[count].mapping == step_pages(step)->mapping)
        count++;
    step->count = count;
    return true;
}

static struct step part(const struct step *step, size_t first, size_t count)
{
    struct step result = *step;
    result.first = first;
    result.count = count;
    return result;
}

/* Pages that a mapping gains are empty, and otherwise like the rest of it. */
static void note_extension(const struct step *added)
{
    const struct page *last = step_pages(added) - 1;
    for (struct page *page = step_pages(added); page < step_pages(added) + added->count; page++) {
        page->content = (struct content){0};
        page->flags = last->flags & ~FREED;
        page->mapping = last->mapping;
    }
    record(added);
}

static void note_moved(const struct step *from, const struct step *to)
{
    for (size_t i = 0; i < to->count; i++) {
        step_pages(to)[i] = step_pages(from)[i];
        step_pages(to)[i].mapping = to->serial;
    }
    record(to);
}

bool op_grow(struct step *step)
{
    if (!narrow_to_mapping(step) || step->first + step->count == ZONE_PAGES)
        return false;
    size_t end = step->first + step->count, room = ZONE_PAGES - end;
    struct step added = part(step, end, 1 + roll(step, room < 32 ? room : 32));
    op_unmap(&added);
    char *start = step_start(step);
    size_t bytes = step_bytes(step);
    REQUIRE(call_mremap(step->via, start, bytes, bytes + step_bytes(&added), 0, NULL) == start);
    for (size_t i = 0; i < step->count; i++)
        step_pages(step)[i].mapping = step->serial;
    record(step);
    note_extension(&added);
    return true;
}

bool op_shrink(struct step *step)
{
    if (!narrow_to_mapping(step) || step->count < 2)
        return false;
    size_t kept = 1 + roll(step, step->count - 1);
    char *start = step_start(step);
    REQUIRE(call_mremap(step->via, start, step_bytes(step), kept * PAGE, 0, NULL) == start);
    struct step lost = part(step, step->first + kept, step->count - kept);
    note_unmapped(&lost);
    return true;
}

static bool pick_destination(const struct step *step, size_t count, struct step *to)
{
    if (count > ZONE_PAGES)
        return false;
    *to = part(step, roll(step, ZONE_PAGES - count + 1), count);
    return to->first + count <= step->first || step->first + step->count <= to->first;
}

/* Moves over whatever is at the destination, at the same size or another. */
bool op_move(struct step *step)
{
    struct step to;
    if (!narrow_to_mapping(step))
        return false;
    size_t count = roll(step, 2) ? step->count : 1 + roll(step, step->count * 2);
    if (!pick_destination(step, count, &to))
        return false;
    REQUIRE(call_mremap(step->via, step_start(step), step_bytes(step), step_bytes(&to), TO_ADDRESS,
                        step_start(&to)) == step_start(&to));
    struct step moved = part(step, to.first, count < step->count ? count : step->count);
    struct step added = part(step, to.first + moved.count, count - moved.count);
    note_moved(step, &moved);
    note_extension(&added);
    note_unmapped(step);
    return true;
}

bool op_move_keep(struct step *step)
{
    struct step to;
    if (!narrow_to_mapping(step) || !pick_destination(step, step->count, &to))
        return false;
    REQUIRE(call_mremap(step->via, step_start(step), step_bytes(step), step_bytes(step),
                        TO_ADDRESS | MREMAP_DONTUNMAP, step_start(&to)) == step_start(&to));
    note_moved(step, &to);
    for (size_t i = 0; i < step->count; i++)
        step_pages(step)[i].content = (struct content){0};
    record(step);
    return true;
}

/* As realloc does: grows to an address of the kernel's choice. Then it shrinks and comes back. */
bool op_travel(struct step *step)
{
    if (!narrow(step, READABLE, 0) || !narrow_to_mapping(step))
        return false;
    size_t end = step->first + step->count;
    if (end == ZONE_PAGES || !(step->zone->pages[end].flags & MAPPED))
        return false; /* it might grow in place, into another zone */
    char *home = step_start(step);
    size_t bytes = step_bytes(step), larger = bytes + (1 + roll(step, 32)) * PAGE;
    char *away = call_mremap(step->via, home, bytes, larger, MREMAP_MAYMOVE, NULL);
    REQUIRE(away != MAP_FAILED && away != home);
    verify_at(step, away);
    expect_pages(away + bytes, (larger - bytes) / PAGE, 0, "pages added by mremap");
    REQUIRE(call_mremap(step->via, away, larger, bytes, TO_ADDRESS, home) == home);
    note_moved(step, step);
    return true;
}
