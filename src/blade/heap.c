#include "blade/heap.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define CHUNK_STEPS ((uint32_t)(ARENA_CHUNK_BYTES / ARENA_STEP_BYTES))
#define VICTIM_CANDIDATES 16

struct heap_chunk {
    LIST_ENTRY(heap_chunk) link; /* while it has a free cell */
    uint32_t number;
    uint32_t steps; /* the size class: one cell's length */
    uint32_t cells;
    uint32_t used;
    uint32_t slots[]; /* 0 for a free cell */
};

/* Lengths that fit equally many to a chunk share a class. */
static uint32_t class_of(uint32_t length)
{
    uint32_t steps = (length + ARENA_STEP_BYTES - 1) / ARENA_STEP_BYTES;
    return CHUNK_STEPS / (CHUNK_STEPS / steps);
}

static uint32_t class_cost(uint32_t steps)
{
    return (uint32_t)ARENA_CHUNK_BYTES / (CHUNK_STEPS / steps);
}

uint32_t heap_cost(uint32_t length)
{
    return class_cost(class_of(length));
}

static uint32_t cell_bytes(const struct heap_chunk *chunk)
{
    return chunk->steps * ARENA_STEP_BYTES;
}

static uint64_t cell_offset(const struct heap_chunk *chunk, uint32_t cell)
{
    return chunk_offset(chunk->number) + (uint64_t)cell * cell_bytes(chunk);
}

static struct heap_chunk *adopt(struct heap *heap, uint32_t number, uint32_t steps)
{
    if (number >= heap->number_room) {
        uint32_t room = number * 2;
        heap->by_number = must_resize(heap->by_number, room, sizeof(void *));
        memset(heap->by_number + heap->number_room, 0, (room - heap->number_room) * sizeof(void *));
        heap->number_room = room;
    }
    uint32_t cells = CHUNK_STEPS / steps;
    struct heap_chunk *chunk = must_allocate(1, sizeof(*chunk) + cells * sizeof(uint32_t));
    chunk->number = number;
    chunk->steps = steps;
    chunk->cells = cells;
    heap->by_number[number] = chunk;
    LIST_INSERT_HEAD(&heap->classes[steps].partial, chunk, link);
    heap->classes[steps].free_cells += cells;
    heap->chunk_count++;
    heap->cell_count += cells;
    return chunk;
}

/* The chunk is on no list, and holds nothing that is still needed. */
static void retire(struct heap *heap, struct heap_chunk *chunk)
{
    heap->classes[chunk->steps].free_cells -= chunk->cells - chunk->used;
    heap->used_bytes -= (uint64_t)chunk->used * class_cost(chunk->steps);
    heap->chunk_count--;
    heap->cell_count -= chunk->cells;
    heap->by_number[chunk->number] = NULL;
    chunks_give(heap->chunks, chunk->number);
    free(chunk);
}

static void occupy(struct heap *heap, struct heap_chunk *chunk, uint32_t cell, uint32_t slot)
{
    chunk->slots[cell] = slot;
    heap->classes[chunk->steps].free_cells--;
    heap->used_bytes += class_cost(chunk->steps);
    if (++chunk->used == chunk->cells)
        LIST_REMOVE(chunk, link);
}

static uint64_t occupy_any(struct heap *heap, struct heap_chunk *chunk, uint32_t slot)
{
    uint32_t cell = 0;
    while (chunk->slots[cell])
        cell++;
    occupy(heap, chunk, cell, slot);
    return cell_offset(chunk, cell);
}

uint64_t heap_allocate(struct heap *heap, uint32_t length, uint32_t slot)
{
    uint32_t steps = class_of(length);
    struct heap_chunk *chunk = LIST_FIRST(&heap->classes[steps].partial);
    if (!chunk) {
        uint32_t number = chunks_take(heap->chunks);
        if (!number && heap_compact(heap))
            number = chunks_take(heap->chunks);
        if (!number)
            return 0;
        chunk = adopt(heap, number, steps);
    }
    return occupy_any(heap, chunk, slot);
}

void heap_free(struct heap *heap, uint64_t offset)
{
    struct heap_chunk *chunk = heap->by_number[offset / ARENA_CHUNK_BYTES];
    struct heap_class *class = &heap->classes[chunk->steps];
    chunk->slots[offset % ARENA_CHUNK_BYTES / cell_bytes(chunk)] = 0;
    class->free_cells++;
    heap->used_bytes -= class_cost(chunk->steps);
    if (chunk->used-- == chunk->cells) {
        LIST_INSERT_HEAD(&class->partial, chunk, link);
    } else if (chunk->used == 0) {
        LIST_REMOVE(chunk, link);
        retire(heap, chunk);
    }
}

static struct heap_chunk *choose_victim(const struct heap_class *class)
{
    struct heap_chunk *emptiest = LIST_FIRST(&class->partial);
    if (!emptiest || class->free_cells < emptiest->cells)
        return NULL;
    struct heap_chunk *chunk = emptiest;
    for (int i = 0; chunk && i < VICTIM_CANDIDATES; i++, chunk = LIST_NEXT(chunk, link))
        if (chunk->used < emptiest->used)
            emptiest = chunk;
    return emptiest;
}

/* The class has a whole chunk's worth of free cells, so the others have room for the victim's. */
static void evacuate(struct heap *heap, struct heap_chunk *victim)
{
    char *base = heap->chunks->file.base;
    LIST_REMOVE(victim, link);
    for (uint32_t cell = 0; cell < victim->cells; cell++) {
        uint32_t slot = victim->slots[cell];
        if (!slot)
            continue;
        uint64_t offset = occupy_any(heap, LIST_FIRST(&heap->classes[victim->steps].partial), slot);
        memcpy(base + offset, base + cell_offset(victim, cell), cell_bytes(victim));
        heap->moved(heap, slot, offset);
    }
    retire(heap, victim);
}

bool heap_compact(struct heap *heap)
{
    for (size_t steps = 1; steps < HEAP_CLASSES; steps++) {
        struct heap_chunk *victim = choose_victim(&heap->classes[steps]);
        if (victim) {
            evacuate(heap, victim);
            return true;
        }
    }
    return false;
}

bool heap_uses(const struct heap *heap, uint32_t chunk)
{
    return chunk < heap->number_room && heap->by_number[chunk];
}

bool heap_restore(struct heap *heap, uint64_t offset, uint32_t length, uint32_t slot)
{
    uint32_t number = (uint32_t)(offset / ARENA_CHUNK_BYTES);
    if (!slot_length_is_valid(length) || number >= heap->chunks->count ||
        chunk_is_directory(number) || *chunks_directory_entry(heap->chunks, number))
        return false;
    uint32_t steps = class_of(length);
    struct heap_chunk *chunk =
        heap_uses(heap, number) ? heap->by_number[number] : adopt(heap, number, steps);
    uint32_t cell = (uint32_t)(offset % ARENA_CHUNK_BYTES) / cell_bytes(chunk);
    if (chunk->steps != steps || cell >= chunk->cells || cell_offset(chunk, cell) != offset ||
        chunk->slots[cell])
        return false;
    occupy(heap, chunk, cell, slot);
    return true;
}

uint64_t heap_table_bytes(const struct heap *heap)
{
    return heap->number_room * sizeof(void *) + heap->chunk_count * sizeof(struct heap_chunk) +
           heap->cell_count * sizeof(uint32_t);
}

void heap_close(struct heap *heap)
{
    for (uint32_t i = 0; i < heap->number_room; i++)
        free(heap->by_number[i]);
    free(heap->by_number);
}
