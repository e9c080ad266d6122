#include "blade/chunks.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define DIRECTORY_BYTES (ARENA_SEGMENT_CHUNKS * sizeof(uint32_t))

static uint64_t sealed(uint32_t number)
{
    return (uint64_t)~number << 32 | number;
}

static bool is_sealed(uint64_t word)
{
    return word == sealed((uint32_t)word);
}

static uint64_t check_of(uint64_t incarnation)
{
    return (incarnation ^ ARENA_MAGIC) * 0x9e3779b97f4a7c15;
}

uint32_t *chunks_directory_entry(const struct chunks *chunks, uint32_t chunk)
{
    uint32_t position = chunk % ARENA_SEGMENT_CHUNKS;
    char *directory = chunks->file.base + chunk_offset(chunk - position) + ARENA_DIRECTORY_OFFSET;
    return (uint32_t *)directory + position;
}

static int start_segment(struct chunks *chunks, uint32_t chunk)
{
    uint64_t offset = chunk_offset(chunk) + ARENA_DIRECTORY_OFFSET;
    int error = arena_file_commit(&chunks->file, offset, DIRECTORY_BYTES);
    if (!error)
        memset(chunks->file.base + offset, 0, DIRECTORY_BYTES);
    return error;
}

static void publish_extent(struct chunks *chunks, uint32_t count)
{
    struct arena_header *header = chunks_header(chunks);
    publish(&header->file_chunks, sealed((uint32_t)(chunks->file.size / ARENA_CHUNK_BYTES)));
    publish(&header->used_chunks, sealed(count));
    chunks->count = count;
}

bool chunks_are_unformatted(const struct chunks *chunks)
{
    if (arena_file_is_blank(&chunks->file))
        return true;
    return chunks->file.size >= ARENA_CHUNK_BYTES &&
           chunks_header(chunks)->magic == ARENA_MAGIC_UNBORN &&
           chunks_header(chunks)->reference_count == 0;
}

int chunks_format(struct chunks *chunks, uint64_t incarnation)
{
    if (!chunks->file.is_device && fchmod(chunks->file.fd, 0600))
        return -errno;
    int error = arena_file_grow(&chunks->file, max_u64(chunks->file.size, ARENA_CHUNK_BYTES));
    if (!error)
        error = arena_file_commit(&chunks->file, 0, PAGE_BYTES);
    if (!error)
        error = start_segment(chunks, 0);
    if (error)
        return error;
    struct arena_header *header = chunks_header(chunks);
    publish(&header->magic, ARENA_MAGIC_UNBORN);
    header->version = ARENA_VERSION;
    header->incarnation = incarnation;
    header->check = check_of(incarnation);
    publish_extent(chunks, 1);
    publish(&header->magic, ARENA_MAGIC);
    return 0;
}

const char *chunks_load(struct chunks *chunks)
{
    const struct arena_header *header = chunks_header(chunks);
    if (chunks->file.size < sizeof(*header) || header->magic != ARENA_MAGIC)
        return "it is not a memblade pool";
    if (header->version != ARENA_VERSION)
        return "it has another version of the pool format";
    chunks->count = (uint32_t)header->used_chunks;
    if (header->check != check_of(header->incarnation) || !is_sealed(header->file_chunks) ||
        !is_sealed(header->used_chunks) || chunks->count == 0 ||
        chunks->count > (uint32_t)header->file_chunks)
        return "its header is damaged";
    if (chunks->file.size < chunk_offset((uint32_t)header->file_chunks))
        return "it is damaged: it has been truncated";
    return NULL;
}

void chunks_close(struct chunks *chunks)
{
    id_stack_clear(&chunks->warm);
    id_stack_clear(&chunks->cold);
    arena_file_close(&chunks->file);
}

static uint32_t extend(struct chunks *chunks)
{
    bool new_segment = chunk_is_directory(chunks->count);
    uint32_t chunk = chunks->count + new_segment;
    if (arena_file_grow(&chunks->file, chunk_offset(chunk + 1)) ||
        (new_segment && start_segment(chunks, chunks->count)))
        return 0;
    publish_extent(chunks, chunk + 1);
    return chunk;
}

uint32_t chunks_take(struct chunks *chunks)
{
    if (chunks->warm.count > 0)
        return id_stack_pop(&chunks->warm);
    uint32_t chunk = chunks->cold.count > 0 ? id_stack_pop(&chunks->cold) : extend(chunks);
    if (chunk && arena_file_commit(&chunks->file, chunk_offset(chunk), ARENA_CHUNK_BYTES)) {
        id_stack_push(&chunks->cold, chunk);
        return 0;
    }
    return chunk;
}

void chunks_give(struct chunks *chunks, uint32_t chunk)
{
    id_stack_push(&chunks->warm, chunk);
}

static int compare_ids(const void *a, const void *b)
{
    uint32_t first = *(const uint32_t *)a;
    uint32_t second = *(const uint32_t *)b;
    return (first > second) - (first < second);
}

void chunks_cool(struct chunks *chunks, size_t most)
{
    size_t count = min_u64(most, chunks->warm.count);
    if (count == 0)
        return;
    chunks->warm.count -= count;
    uint32_t *ids = chunks->warm.ids + chunks->warm.count;
    qsort(ids, count, sizeof(*ids), compare_ids);
    size_t first = 0;
    for (size_t i = 0; i < count; i++) {
        id_stack_push(&chunks->cold, ids[i]);
        if (i + 1 < count && ids[i + 1] == ids[i] + 1)
            continue;
        arena_file_release(&chunks->file, chunk_offset(ids[first]),
                           chunk_offset(ids[i] + 1 - ids[first]));
        first = i + 1;
    }
}
