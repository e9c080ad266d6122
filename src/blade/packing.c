/* Compressing a page, at once or when it has stayed cold.
 *
 * Later, it is a move like compaction's: the packed bytes go to a new cell, and one store points
 * the slot at them. The slot and its generation stay, so places stay good, and a crash leaves one
 * form or the other. A direct reader that is overtaken fails its checksum, and asks the host.
 */
#define LZ4_STATIC_LINKING_ONLY
#include <lz4.h>
#include <string.h>

#include "blade/references.h"

#ifndef HAVE_LZ4_FAST_RESET /* a shared LZ4 has only the form that clears its state each time */
#define LZ4_compress_fast_extState_fastReset LZ4_compress_fast_extState
#endif

struct unpacked_slot {
    uint64_t due_ns;
    uint32_t slot;
    uint32_t generation;
};

/* LZ4 takes ever longer strides while it finds no match, so a hopeless page costs little. */
uint32_t pack_page(const void *page, char packed[ARENA_MAX_PACKED_BYTES])
{
    static _Thread_local LZ4_stream_t state;
    return (uint32_t)LZ4_compress_fast_extState_fastReset(&state, page, packed, PAGE_BYTES,
                                                          ARENA_MAX_PACKED_BYTES, 1);
}

void pack_later(struct arena *arena, uint32_t slot, uint64_t due_ns)
{
    struct unpacked_slot entry = {due_ns, slot, slot_generation(arena_slot(arena, slot)->word)};
    wire_buffer_append(&arena->unpacked, &entry, sizeof(entry));
}

static void pack_slot(struct arena *arena, struct unpacked_slot entry)
{
    uint64_t word = arena_slot(arena, entry.slot)->word;
    if (slot_length(word) != PAGE_BYTES || slot_generation(word) != entry.generation)
        return; /* it has gone back to its guest */
    char packed[ARENA_MAX_PACKED_BYTES];
    uint32_t length = pack_page(arena->chunks.file.base + slot_offset(word), packed);
    uint64_t offset = length ? heap_allocate(&arena->heap, length, entry.slot) : 0;
    if (!offset)
        return;
    word = arena_slot(arena, entry.slot)->word; /* finding room may have compacted it */
    memcpy(arena->chunks.file.base + offset, packed, length);
    publish(&arena_slot(arena, entry.slot)->word, slot_word(offset, length, entry.generation));
    heap_free(&arena->heap, slot_offset(word));
    uint32_t saved = heap_cost(PAGE_BYTES) - heap_cost(length);
    keyspace_of(arena, *oldest_reference(arena, entry.slot))->account->paid_bytes -= saved;
    arena->totals->stored_bytes -= saved;
}

size_t arena_pack_due(struct arena *arena, uint64_t now, size_t most)
{
    size_t count = 0;
    for (; count < most && wire_buffer_length(&arena->unpacked) > 0; count++) {
        struct unpacked_slot entry;
        memcpy(&entry, wire_buffer_front(&arena->unpacked), sizeof(entry));
        if (entry.due_ns > now)
            break;
        wire_buffer_consume(&arena->unpacked, sizeof(entry));
        pack_slot(arena, entry);
    }
    if (wire_buffer_length(&arena->unpacked) == 0)
        wire_buffer_clear(&arena->unpacked);
    return count;
}
