#include "agent/memory/moves.h"

#include <errno.h>

#include "agent/core/guest.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/fault_points.h"

static struct {
    uint64_t short_moves, failed_moves, dice;
} state;

void moves_start(void)
{
    state.short_moves = fault_point(guest.faults, "short-move");
    state.failed_moves = fault_point(guest.faults, "failed-move");
}

static uint64_t roll(uint64_t sides)
{
    state.dice = state.dice * 6364136223846793005ULL + 1442695040888963407ULL;
    return (state.dice >> 33) % sides;
}

static long move_with_faults(uintptr_t to, uintptr_t from, size_t pages)
{
    bool fails = state.failed_moves && roll(state.failed_moves) == 0;
    if (!fails && !(state.short_moves && roll(state.short_moves) == 0))
        return uffd_move(to, from, pages);
    size_t really = roll(pages + 1);
    long moved = really ? uffd_move(to, from, really) : 0;
    long claimed = fails || moved <= 0 ? 0 : (long)roll((uint64_t)moved);
    return claimed ? claimed : -EAGAIN;
}

long move_run(uintptr_t to, uintptr_t from, size_t pages, bool *moved)
{
    unsigned char resident[LEAF_PAGES] = {0};
    long claimed = move_with_faults(to, from, pages);
    if (claimed != (long)pages && os_find_resident(to, pages * PAGE_BYTES, resident) < 0)
        die("cannot tell which pages the kernel has moved", 0);
    /* A page of zeros may be awaiting a device's data, so its presence counts too. One that has
     * gone to swap is held by nothing, and if it is zeros it does not matter where it is. */
    for (size_t i = 0; i < pages; i++)
        moved[i] = (long)i < claimed || (resident[i] & 1) ||
                   !page_is_zero((const void *)(to + i * PAGE_BYTES));
    return claimed == (long)pages ? 0 : claimed < 0 ? claimed : -EAGAIN;
}

bool move_has_emptied(uintptr_t slot)
{
    unsigned char resident = 0;
    if (os_find_resident(slot, PAGE_BYTES, &resident) < 0)
        die("cannot tell which pages the kernel has moved", 0);
    return !(resident & 1) && page_is_zero((const void *)slot);
}
