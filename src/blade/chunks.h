/* Hands out an arena's chunks. Chunk 0 holds the header, so 0 means none. */
#pragma once

#include "base/id_index.h"
#include "blade/arena_file.h"
#include "proto/arena_format.h"

struct chunks {
    struct arena_file file;
    uint32_t count;       /* ever used */
    struct id_stack warm; /* free, and still in memory: cheap to use again */
    struct id_stack cold; /* free, and given back */
};

/* The one store that makes a change real. Nothing may be reordered across it: earlier writes are
 * what it publishes, and later ones may reuse what it lets go. */
static inline void publish(uint64_t *word, uint64_t value)
{
    __atomic_store_n(word, value, __ATOMIC_RELEASE);
#ifndef __SANITIZE_THREAD__ /* which has no fences */
    __atomic_thread_fence(__ATOMIC_RELEASE);
#endif
}

static inline struct arena_header *chunks_header(const struct chunks *chunks)
{
    return (struct arena_header *)chunks->file.base;
}

static inline uint64_t chunk_offset(uint32_t chunk)
{
    return (uint64_t)chunk * ARENA_CHUNK_BYTES;
}

static inline bool chunk_is_directory(uint32_t chunk)
{
    return chunk % ARENA_SEGMENT_CHUNKS == 0;
}

uint32_t *chunks_directory_entry(const struct chunks *chunks, uint32_t chunk);

/* True if the file is blank, or its formatting was cut short. */
bool chunks_are_unformatted(const struct chunks *chunks);
int chunks_format(struct chunks *chunks, uint64_t incarnation);
/* Returns NULL, or why the header is refused. */
const char *chunks_load(struct chunks *chunks);
void chunks_close(struct chunks *chunks);

uint32_t chunks_take(struct chunks *chunks);
void chunks_give(struct chunks *chunks, uint32_t chunk);
/* Gives the memory of up to `most` warm chunks back to the system. */
void chunks_cool(struct chunks *chunks, size_t most);
