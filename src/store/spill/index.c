#include "store/spill/index.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define MAX_SLOTS (1u << 31)

static uint32_t *bucket_of(const struct spill_index *index, uint64_t key)
{
    return &index->buckets[((key * 0x9e3779b97f4a7c15U) >> 32) & (index->slots - 1)];
}

static void chain(struct spill_index *index, uint32_t slot)
{
    uint32_t *bucket = bucket_of(index, index->entries[slot].key);
    index->next[slot] = *bucket;
    *bucket = slot;
}

static void grow(struct spill_index *index)
{
    uint32_t old = index->slots;
    index->slots = old ? 2 * old : SEGMENT_SLOTS;
    index->entries = must_resize(index->entries, index->slots, sizeof(*index->entries));
    index->next = must_resize(index->next, index->slots, sizeof(*index->next));
    index->buckets = must_resize(index->buckets, index->slots, sizeof(*index->buckets));
    memset(index->entries + old, 0, (index->slots - old) * sizeof(*index->entries));
    memset(index->buckets, 0xff, index->slots * sizeof(*index->buckets));
    for (uint32_t slot = 0; slot < old; slot++)
        if (index->entries[slot].key)
            chain(index, slot);
}

void spill_index_clear(struct spill_index *index)
{
    free(index->entries);
    free(index->next);
    free(index->buckets);
    *index = (struct spill_index){0};
}

uint32_t spill_index_find(const struct spill_index *index, uint64_t key)
{
    uint32_t slot = index->slots ? *bucket_of(index, key) : NO_SLOT;
    while (slot != NO_SLOT && index->entries[slot].key != key)
        slot = index->next[slot];
    return slot;
}

uint32_t spill_index_free_slot(struct spill_index *index)
{
    while (index->lowest_free < index->slots && index->entries[index->lowest_free].key)
        index->lowest_free++;
    return index->lowest_free < MAX_SLOTS ? index->lowest_free : NO_SLOT;
}

void spill_index_add(struct spill_index *index, uint32_t slot, struct spill_entry entry)
{
    while (slot >= index->slots)
        grow(index);
    index->entries[slot] = entry;
    index->used++;
    chain(index, slot);
}

void spill_index_remove(struct spill_index *index, uint32_t slot)
{
    uint32_t *link = bucket_of(index, index->entries[slot].key);
    while (*link != slot)
        link = &index->next[*link];
    *link = index->next[slot];
    index->entries[slot] = (struct spill_entry){0};
    index->used--;
    if (slot < index->lowest_free)
        index->lowest_free = slot;
}
