#include "agent/core/unmanaged.h"

#include <stdatomic.h>

static struct entry {
    struct region range; /* empty if the entry is free */
    const char *reason;
    bool may_return;
} entries[256];

static _Atomic size_t reach;

static uint64_t bytes_of(const struct entry *entry)
{
    return entry->range.end - entry->range.start;
}

static bool overlaps(const struct entry *entry, uintptr_t start, uintptr_t end)
{
    return max_u64(start, entry->range.start) < min_u64(end, entry->range.end);
}

static void put(struct entry entry)
{
    size_t i = 0;
    while (i < COUNT_OF(entries) && bytes_of(&entries[i]) > 0)
        i++;
    if (i == COUNT_OF(entries) || entry.range.start >= entry.range.end)
        return;
    entries[i] = entry;
    reach = max_u64(reach, i + 1);
}

void unmanaged_remove(uintptr_t start, uintptr_t end)
{
    for (size_t i = 0; i < reach; i++) {
        if (!overlaps(&entries[i], start, end))
            continue;
        struct entry below = entries[i], above = entries[i];
        entries[i] = (struct entry){0};
        below.range.end = start;
        above.range.start = end;
        put(below);
        put(above);
    }
}

void unmanaged_add(struct region range, const char *reason, bool may_return)
{
    unmanaged_remove(range.start, range.end);
    put((struct entry){range, reason, may_return});
}

bool unmanaged_take_returning(uintptr_t start, uintptr_t end, struct region *piece)
{
    for (size_t i = 0; i < reach; i++) {
        struct region range = entries[i].range;
        if (entries[i].may_return && overlaps(&entries[i], start, end)) {
            *piece =
                (struct region){max_u64(start, range.start), min_u64(end, range.end), range.flags};
            unmanaged_remove(piece->start, piece->end);
            return true;
        }
    }
    return false;
}

bool unmanaged_may_overlap(uintptr_t start, uintptr_t end)
{
    for (size_t i = 0; i < reach; i++)
        if (overlaps(&entries[i], start, end))
            return true;
    return false;
}

uint64_t unmanaged_bytes(void)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < reach; i++)
        bytes += entries[i].range.flags & REGION_RESERVED ? 0 : bytes_of(&entries[i]);
    return bytes;
}

const char *unmanaged_reason(void)
{
    const struct entry *largest = &entries[0];
    for (size_t i = 1; i < reach; i++)
        if (bytes_of(&entries[i]) > bytes_of(largest))
            largest = &entries[i];
    return largest->reason ? largest->reason : "";
}
