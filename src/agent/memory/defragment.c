#include "agent/memory/defragment.h"

#include "agent/core/regions.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/map_count.h"
#include "agent/memory/splice.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/protection.h"

#define PIECE_PAGES (LEAF_PAGES / 2) /* a whole leaf does not fit into staging */
#define FEWEST_SPLICES 4
#define ENOUGH_SPLICES 32768

/* A blank page may have bytes that the table does not know of, if it was in swap at the start. */
static bool may_be_replaced(uintptr_t address)
{
    const struct page *page = table_find(address);
    return !page_is_blank(page) && page->state != PAGE_LOCAL;
}

static void defragment_piece(uintptr_t start, uintptr_t end)
{
    uintptr_t addresses[PIECE_PAGES] = {0};
    size_t count = 0;
    for (uintptr_t at = start; at < end; at += PAGE_BYTES)
        addresses[count++] = at;
    staging_take(FOR_A_MOMENT, addresses, count);
    for (uintptr_t at = start, stop; at < end && !events_saw_raw_calls(); at = stop + PAGE_BYTES) {
        for (stop = at; stop < end && may_be_replaced(stop);)
            stop += PAGE_BYTES;
        if (stop > at + PAGE_BYTES && protection_is_plain(at, stop))
            splice_private_whole(at, stop);
    }
    staging_empty(FOR_A_MOMENT);
}

static void defragment_leaf(uintptr_t base)
{
    for (uintptr_t start = base; start < base + LEAF_BYTES; start += PIECE_PAGES * PAGE_BYTES)
        FOR_EACH_PIECE (piece, start, start + PIECE_PAGES * PAGE_BYTES)
            if (!(piece.flags & REGION_UNEVICTABLE))
                defragment_piece(piece.start, piece.end);
}

bool defragment_mappings(void)
{
    uint64_t undone = 0;
    bool is_known_full = false;
    for (struct leaf *leaf = table_next_leaf(0); leaf && undone < ENOUGH_SPLICES;
         leaf = table_next_leaf(leaf->base + LEAF_BYTES)) {
        if (leaf->splices < FEWEST_SPLICES || leaf->pinned_huge)
            continue;
        if (!is_known_full && !(is_known_full = map_count_is_nearly_full()))
            return false;
        undone += leaf->splices;
        defragment_leaf(leaf->base);
        leaf->splices = 1;
    }
    return undone > 0;
}
