/* Records of one size, kept in an arena's chunks, and known by ids other than 0. Each has a note
 * in ordinary memory, for what a restart can work out again. */
#pragma once

#include "blade/chunks.h"

struct arena_table {
    struct chunks *chunks;
    enum arena_table_kind kind;
    uint32_t record_bits; /* log2 of a record's size */
    uint32_t note_bytes;
    uint32_t most; /* ids stay below this */
    struct table_part {
        uint32_t chunk;
        char *notes;
    } *parts;
    uint32_t part_count;
    uint32_t end; /* no id from here on has been handed out */
    struct id_stack free_ids;
};

static inline uint32_t table_part_bits(const struct arena_table *table)
{
    return (uint32_t)__builtin_ctzl(ARENA_CHUNK_BYTES) - table->record_bits;
}

static inline size_t table_position(const struct arena_table *table, uint32_t id)
{
    return id & ((1U << table_part_bits(table)) - 1);
}

static inline uint64_t table_offset(const struct arena_table *table, uint32_t id)
{
    return chunk_offset(table->parts[id >> table_part_bits(table)].chunk) +
           (table_position(table, id) << table->record_bits);
}

static inline void *table_record(const struct arena_table *table, uint32_t id)
{
    return table->chunks->file.base + table_offset(table, id);
}

static inline void *table_note(const struct arena_table *table, uint32_t id)
{
    return table->parts[id >> table_part_bits(table)].notes +
           table_position(table, id) * table->note_bytes;
}

/* 0 if there is no room. */
uint32_t table_take(struct arena_table *table);
void table_give(struct arena_table *table, uint32_t id);

/* Finds the table's chunks in the directories. Every id then counts as taken. False if damaged. */
bool table_load(struct arena_table *table);
uint64_t table_bytes(const struct arena_table *table);
void table_close(struct arena_table *table);
