#include "blade/arena_table.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

static char *new_notes(const struct arena_table *table)
{
    return must_allocate((size_t)1 << table_part_bits(table), table->note_bytes);
}

static bool add_part(struct arena_table *table)
{
    uint32_t chunk = chunks_take(table->chunks);
    if (!chunk)
        return false;
    memset(table->chunks->file.base + chunk_offset(chunk), 0, ARENA_CHUNK_BYTES);
    uint32_t entry = (uint32_t)table->kind << ARENA_KIND_SHIFT | table->part_count;
    /* Released, so that a crash never leaves old page data to be read as records. */
    __atomic_store_n(chunks_directory_entry(table->chunks, chunk), entry, __ATOMIC_RELEASE);
    table->parts = must_resize(table->parts, table->part_count + 1, sizeof(*table->parts));
    table->parts[table->part_count++] = (struct table_part){chunk, new_notes(table)};
    return true;
}

uint32_t table_take(struct arena_table *table)
{
    if (table->free_ids.count > 0)
        return id_stack_pop(&table->free_ids);
    uint32_t id = table->end ? table->end : 1;
    if (id >= table->most)
        return 0;
    if (id >> table_part_bits(table) == table->part_count && !add_part(table))
        return 0;
    table->end = id + 1;
    return id;
}

void table_give(struct arena_table *table, uint32_t id)
{
    id_stack_push(&table->free_ids, id);
}

static bool owns(const struct arena_table *table, uint32_t chunk)
{
    return *chunks_directory_entry(table->chunks, chunk) >> ARENA_KIND_SHIFT == table->kind;
}

bool table_load(struct arena_table *table)
{
    uint32_t count = 0;
    for (uint32_t chunk = 0; chunk < table->chunks->count; chunk++)
        count += owns(table, chunk);
    if (count == 0 || count > table->most >> table_part_bits(table))
        return count == 0;
    table->parts = must_allocate(count, sizeof(*table->parts));
    table->part_count = count;
    for (uint32_t chunk = 0; chunk < table->chunks->count; chunk++) {
        if (!owns(table, chunk))
            continue;
        uint32_t part = *chunks_directory_entry(table->chunks, chunk) % (1U << ARENA_KIND_SHIFT);
        if (part >= count || table->parts[part].chunk || chunk_is_directory(chunk))
            return false;
        table->parts[part] = (struct table_part){chunk, new_notes(table)};
    }
    table->end = count << table_part_bits(table);
    return true;
}

uint64_t table_bytes(const struct arena_table *table)
{
    uint64_t notes = (uint64_t)table->note_bytes << table_part_bits(table);
    return table->part_count * (ARENA_CHUNK_BYTES + notes) +
           table->free_ids.room * sizeof(uint32_t);
}

void table_close(struct arena_table *table)
{
    for (uint32_t i = 0; i < table->part_count; i++)
        free(table->parts[i].notes);
    free(table->parts);
    id_stack_clear(&table->free_ids);
}
