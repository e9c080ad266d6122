/* madvise, and the other calls that look at pages without changing their mappings. */
#include <errno.h>
#include <string.h>

#include "agent/os/mappings.h"
#include "kernel/access.h"
#include "kernel/calls.h"
#include "kernel/fork.h"
#include "kernel/messages.h"
#include "kernel/space.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

/* The event comes first, and the thread may be slow to drop the pages afterwards. */
static long discard(uintptr_t start, uintptr_t end)
{
    for (uintptr_t stop; start < end; start = stop) {
        stop = mapping_end(start, end);
        if (entry_at(start)->traits.watch) {
            event_announce();
            event_raise((struct uffd_msg){.event = UFFD_EVENT_REMOVE, .arg.remove = {start, stop}});
            preempt();
            stop = mapping_end(start, stop);
            trace("drops %#lx to %#lx", start, stop);
        }
        FOR_EACH_PAGE (at, start, stop)
            entry_clear(at);
    }
    return 0;
}

static long populate(uintptr_t start, uintptr_t end, bool for_write)
{
    if (start == FRESH_LEAF && entry_at(start)->traits.wants_huge && !one_in(8))
        huge_page_make(start);
    FOR_EACH_PAGE (at, start, end)
        if (access_page(at, for_write) != ACCESS_GRANTED)
            return -EFAULT;
    return 0;
}

static long collapse(uintptr_t leaf)
{
    const struct entry *entry = entry_at(leaf);
    if (!scenario.can_collapse || !entry->traits.wants_huge || entry->traits.maps_frames ||
        mapping_end(leaf, leaf + LEAF_BYTES) < leaf + LEAF_BYTES)
        return -EINVAL;
    if (entry->is_huge)
        return 0;
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        if (entry[i].is_protected || entry[i].kind == POISON)
            return -EINVAL;
        if (!entry[i].page && entry->traits.watch)
            return -EBUSY;
        if (entry[i].page && page_is_held(entry[i].page))
            return -EAGAIN;
    }
    huge_page_make(leaf);
    return 0;
}

static long split_if_huge(uintptr_t address)
{
    const struct physical *page = entry_at(address)->page;
    if (page && !(page->is_inherited && relative_is_alive()))
        huge_page_split(page);
    return 0;
}

static void set_trait(struct traits *traits, int advice)
{
    if (advice == MADV_DONTFORK || advice == MADV_DOFORK)
        traits->is_not_forked = advice == MADV_DONTFORK;
    else if (advice == MADV_WIPEONFORK || advice == MADV_KEEPONFORK)
        traits->is_wiped_on_fork = advice == MADV_WIPEONFORK;
    else if (advice == MADV_HUGEPAGE || advice == MADV_NOHUGEPAGE)
        traits->wants_huge = advice == MADV_HUGEPAGE;
    else
        require(advice == MADV_DONTDUMP, "the fake lacks advice %d", advice);
}

long kernel_madvise(uintptr_t start, size_t bytes, int advice)
{
    uintptr_t end = start + bytes;
    if (!space_contains(start, bytes)) { /* the channel, or a table */
        if (advice == MADV_REMOVE || advice == MADV_DONTNEED)
            memset((void *)start, 0, bytes);
        return 0;
    }
    switch (advice) {
    case MADV_DONTNEED:
    case MADV_DONTNEED_LOCKED:
        return discard(start, end);
    case MADV_POPULATE_READ:
    case MADV_POPULATE_WRITE:
        return populate(start, end, advice == MADV_POPULATE_WRITE);
    case ADVICE_COLLAPSE: /* compaction may have any page in hand */
        return start >= VISIBLE_START && one_in(scenario.balks_one_in) ? -EAGAIN : collapse(start);
    case MADV_COLD:
        return split_if_huge(start);
    default:
        FOR_EACH_PAGE (at, start, end)
            if (entry_at(at)->traits.origin)
                set_trait(&entry_at(at)->traits, advice);
        return is_mapped(start, end) ? 0 : -ENOMEM;
    }
}

long kernel_mincore(uintptr_t start, size_t bytes, unsigned char *resident)
{
    if (!is_mapped(start, start + bytes))
        return -ENOMEM;
    FOR_EACH_PAGE (at, start, start + bytes) {
        struct entry *entry = entry_at(at);
        *resident++ = entry->kind != HOLE && entry->kind != POISON;
        /* The agent now reads the holes, which we cannot see, and that maps the zero page. */
        if (at >= VISIBLE_START && entry->kind == HOLE)
            entry->kind = ZERO_PAGE;
    }
    return 0;
}

long kernel_migrate(uintptr_t start, size_t bytes)
{
    FOR_EACH_PAGE (at, start, start + bytes)
        if (entry_at(at)->page && page_is_held(entry_at(at)->page))
            return -EIO;
    return 0;
}
