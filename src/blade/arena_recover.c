/* Opening an arena that an earlier blade left. Nothing in the file is trusted, and nothing is
 * written. Page bytes are not read here: every read checks them against the writer's checksum. */
#include <string.h>

#include "blade/references.h"

static bool load_tables(struct arena *arena)
{
    for (uint32_t chunk = 0; chunk < arena->chunks.count; chunk++) {
        uint32_t entry = *chunks_directory_entry(&arena->chunks, chunk);
        uint32_t kind = entry >> ARENA_KIND_SHIFT;
        if (entry && (kind < ARENA_SLOTS || kind > ARENA_KEYSPACES))
            return false;
    }
    return table_load(&arena->slots) && table_load(&arena->references) &&
           table_load(&arena->keyspaces);
}

static bool load_keyspaces(struct arena *arena, account_finder *find, void *user)
{
    for (uint32_t id = arena->keyspaces.end; id-- > 1;) {
        const struct arena_keyspace *record = table_record(&arena->keyspaces, id);
        if (!record->check) {
            table_give(&arena->keyspaces, id);
            continue;
        }
        if (record->check != keyspace_check(record) || record->tenant[ARENA_NAME_BYTES - 1] ||
            record->host_name[ARENA_NAME_BYTES - 1])
            return false;
        keyspace_attach(arena, id, find(user, record));
    }
    return true;
}

static bool load_reference(struct arena *arena, uint32_t reference)
{
    const struct arena_reference *record = reference_record(arena, reference);
    uint32_t slot = reference_slot(record->word);
    uint32_t id = reference_keyspace(record->word);
    if (slot == 0 || slot >= arena->slots.end || id >= arena->keyspaces.end)
        return false;
    struct keyspace *keyspace = *keyspace_note(arena, id);
    if (!keyspace || record->word != reference_word(keyspace, record->key, slot) ||
        keyspace_find(keyspace, record->key))
        return false;
    uint64_t word = arena_slot(arena, slot)->word;
    if (!*oldest_reference(arena, slot) &&
        !heap_restore(&arena->heap, slot_offset(word), slot_length(word), slot))
        return false;
    reference_attach(keyspace, reference, keyspace->dedup);
    return true;
}

static bool load_references(struct arena *arena)
{
    for (uint32_t reference = arena->references.end; reference-- > 1;) {
        if (!reference_record(arena, reference)->word)
            table_give(&arena->references, reference);
        else if (!load_reference(arena, reference))
            return false;
    }
    /* Records that were wiped look free, but the count gives them away. */
    uint64_t expected = chunks_header(&arena->chunks)->reference_count;
    return arena->references_by_key.count + 1 - expected <= 2;
}

static void collect_unreferenced(struct arena *arena)
{
    for (uint32_t slot = arena->slots.end; slot-- > 1;)
        if (!*oldest_reference(arena, slot))
            table_give(&arena->slots, slot);
    for (uint32_t chunk = 0; chunk < arena->chunks.count; chunk++)
        if (!chunk_is_directory(chunk) && !*chunks_directory_entry(&arena->chunks, chunk) &&
            !heap_uses(&arena->heap, chunk))
            chunks_give(&arena->chunks, chunk);
}

const char *arena_recover(struct arena *arena, account_finder *find, void *user)
{
    const char *problem = chunks_load(&arena->chunks);
    if (problem)
        return problem;
    if (!load_tables(arena))
        return "its directory of tables is damaged";
    if (!load_keyspaces(arena, find, user))
        return "its table of hosts is damaged";
    if (!load_references(arena))
        return "its table of pages is damaged";
    collect_unreferenced(arena);
    return NULL;
}
