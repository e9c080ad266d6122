/* References and keyspaces as the rest of the arena code sees them. */
#pragma once

#include "blade/arena.h"

/* The references on one slot, in order of age. */
struct reference_ring {
    uint32_t older;
    uint32_t newer;
};

static inline struct arena_reference *reference_record(const struct arena *arena,
                                                       uint32_t reference)
{
    return table_record(&arena->references, reference);
}

static inline uint32_t reference_slot(uint64_t word)
{
    return (uint32_t)word;
}

static inline uint32_t reference_keyspace(uint64_t word)
{
    return (uint16_t)(word >> 32);
}

static inline uint32_t *oldest_reference(const struct arena *arena, uint32_t slot)
{
    return table_note(&arena->slots, slot);
}

static inline struct keyspace **keyspace_note(const struct arena *arena, uint32_t id)
{
    return table_note(&arena->keyspaces, id);
}

static inline struct keyspace *keyspace_of(const struct arena *arena, uint32_t reference)
{
    return *keyspace_note(arena, reference_keyspace(reference_record(arena, reference)->word));
}

uint64_t reference_word(const struct keyspace *keyspace, uint64_t key, uint32_t slot);
uint64_t keyspace_check(const struct arena_keyspace *record);

/* These bring the state in ordinary memory up to date with a stored record. */
void reference_attach(struct keyspace *keyspace, uint32_t reference, bool dedup);
struct keyspace *keyspace_attach(struct arena *arena, uint32_t id, struct account *account);

/* packing.c. Returns the length, or 0 if the page is not worth compressing. */
uint32_t pack_page(const void *page, char packed[ARENA_MAX_PACKED_BYTES]);
void pack_later(struct arena *arena, uint32_t slot, uint64_t due_ns);
