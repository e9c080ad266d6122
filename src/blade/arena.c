#include "blade/arena.h"

#include <stdlib.h>

#include "base/log.h"
#include "blade/references.h"

#define MOST_RECORDS (1U << 31)
#define MOST_KEYSPACES (1U << 16)
#define TIDY_CHUNKS 32

_Static_assert(sizeof(struct arena_keyspace) == 256, "records have a power of two as their size");

static void on_moved(struct heap *heap, uint32_t slot, uint64_t offset)
{
    struct arena *arena = CONTAINER_OF(heap, struct arena, heap);
    uint64_t *word = &arena_slot(arena, slot)->word;
    publish(word, slot_word(offset, slot_length(*word), slot_generation(*word)));
    arena->totals->compacted_slots++;
}

static struct arena_table new_table(struct arena *arena, enum arena_table_kind kind,
                                    size_t record_bytes, uint32_t note_bytes)
{
    return (struct arena_table){.chunks = &arena->chunks,
                                .kind = kind,
                                .record_bits = (uint32_t)__builtin_ctzl(record_bytes),
                                .note_bytes = note_bytes,
                                .most = kind == ARENA_KEYSPACES ? MOST_KEYSPACES : MOST_RECORDS};
}

struct arena *arena_new(struct arena_totals *totals)
{
    struct arena *arena = must_allocate(1, sizeof(*arena));
    arena->chunks.file.fd = -1;
    arena->heap.chunks = &arena->chunks;
    arena->heap.moved = on_moved;
    arena->slots = new_table(arena, ARENA_SLOTS, sizeof(struct arena_slot), sizeof(uint32_t));
    arena->references = new_table(arena, ARENA_REFERENCES, sizeof(struct arena_reference),
                                  sizeof(struct reference_ring));
    arena->keyspaces =
        new_table(arena, ARENA_KEYSPACES, sizeof(struct arena_keyspace), sizeof(void *));
    arena->totals = totals;
    return arena;
}

void arena_close(struct arena *arena)
{
    for (uint32_t id = 1; id < arena->keyspaces.end; id++) {
        struct keyspace *keyspace = *keyspace_note(arena, id);
        if (keyspace)
            LIST_REMOVE(keyspace, link);
        free(keyspace);
    }
    id_index_clear(&arena->references_by_key);
    id_index_clear(&arena->slots_by_content);
    wire_buffer_clear(&arena->unpacked);
    table_close(&arena->slots);
    table_close(&arena->references);
    table_close(&arena->keyspaces);
    heap_close(&arena->heap);
    chunks_close(&arena->chunks);
    free(arena);
}

bool arena_unpack(const struct arena *arena, uint32_t slot, void *page)
{
    uint64_t word = arena_slot(arena, slot)->word;
    uint32_t length = slot_length(word);
    return slot_length_is_valid(length) && slot_offset(word) + length <= arena->chunks.file.size &&
           slot_unpack(arena->chunks.file.base + slot_offset(word), length, page);
}

uint64_t arena_place(const struct arena *arena, uint32_t slot)
{
    return place_of(table_offset(&arena->slots, slot), arena_slot(arena, slot)->word);
}

uint64_t arena_resident_bytes(const struct arena *arena)
{
    return (arena->heap.chunk_count + arena->chunks.warm.count) * ARENA_CHUNK_BYTES;
}

uint64_t arena_table_bytes(const struct arena *arena)
{
    size_t entries = arena->references_by_key.size + arena->slots_by_content.size;
    return table_bytes(&arena->slots) + table_bytes(&arena->references) +
           table_bytes(&arena->keyspaces) + heap_table_bytes(&arena->heap) +
           entries * sizeof(struct id_entry) + arena->unpacked.room;
}

bool arena_tidy(struct arena *arena, uint64_t slack_bytes)
{
    uint64_t gaps = arena->heap.chunk_count * ARENA_CHUNK_BYTES - arena->heap.used_bytes;
    bool can_cool = arena->pins == 0 && !arena->chunks.file.is_fixed;
    uint64_t waste = gaps + (can_cool ? arena->chunks.warm.count * ARENA_CHUNK_BYTES : 0);
    if (waste <= slack_bytes)
        return false;
    if (can_cool && arena->chunks.warm.count > 0) {
        chunks_cool(&arena->chunks, TIDY_CHUNKS);
        return true;
    }
    int emptied = 0;
    while (emptied < TIDY_CHUNKS && heap_compact(&arena->heap))
        emptied++;
    return emptied > 0;
}
