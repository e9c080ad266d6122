/* Room for slots' bytes. Each chunk is cut into cells of one size class. Nothing here is stored:
 * a restart rebuilds it from the slots. */
#pragma once

#include <sys/queue.h>

#include "blade/chunks.h"

#define HEAP_CLASSES (PAGE_BYTES / ARENA_STEP_BYTES + 1)

struct heap {
    struct chunks *chunks;
    struct heap_chunk **by_number;
    uint32_t number_room;
    struct heap_class {
        LIST_HEAD(, heap_chunk) partial;
        uint64_t free_cells;
    } classes[HEAP_CLASSES];
    uint64_t chunk_count;
    uint64_t cell_count;
    uint64_t used_bytes;
    /* Compaction has copied a slot's cell; the old one is freed when this returns. */
    void (*moved)(struct heap *heap, uint32_t slot, uint64_t offset);
};

/* The memory that a slot of this length takes, with its share of its chunk's unused tail. */
uint32_t heap_cost(uint32_t length);

/* Returns an offset in the arena, or 0. */
uint64_t heap_allocate(struct heap *heap, uint32_t length, uint32_t slot);
void heap_free(struct heap *heap, uint64_t offset);
/* Empties one chunk into the gaps of others. False if none can be. */
bool heap_compact(struct heap *heap);

/* Records a cell found after a restart. False if it cannot be where it says it is. */
bool heap_restore(struct heap *heap, uint64_t offset, uint32_t length, uint32_t slot);
bool heap_uses(const struct heap *heap, uint32_t chunk);
uint64_t heap_table_bytes(const struct heap *heap);
void heap_close(struct heap *heap);
