/* Opening an arena that an earlier blade left. Nothing in the file is trusted, and nothing is
 * written. Page bytes are not read here: every read checks them against the writer's checksum. */
#include <string.h>

#include "blade/references.h"

static bool load_tables(struct arena *arena)
{
    for (uint32_t chunk = 0; chunk < arena->chunks.count; chunk++) {
        uint32_t entry = *chunks_directory_entry(&arena->chunks, chunk);
        uint32_t kind = entry >> ARENA_KIND_SHIFT;
        if (entry && (kind < ARENA_SLOTS || kind > ARENA_HOLDINGS))
            return false;
    }
    return table_load(&arena->slots) && table_load(&arena->claims) && table_load(&arena->holdings);
}

static bool load_holdings(struct arena *arena, account_finder *find, void *user)
{
    for (uint32_t id = arena->holdings.end; id-- > 1;) {
        const struct arena_holding *record = table_record(&arena->holdings, id);
        if (!record->check) {
            table_give(&arena->holdings, id);
            continue;
        }
        if (record->check != holding_check(record) || record->tenant[ARENA_NAME_BYTES - 1] ||
            record->host_name[ARENA_NAME_BYTES - 1])
            return false;
        holding_attach(arena, id, find(user, record));
    }
    return true;
}

static bool load_claim(struct arena *arena, uint32_t claim)
{
    const struct arena_claim *record = claim_record(arena, claim);
    uint32_t slot = claim_slot(record->word);
    uint32_t id = claim_holding(record->word);
    if (slot == 0 || slot >= arena->slots.end || id >= arena->holdings.end)
        return false;
    struct holding *holding = *holding_note(arena, id);
    if (!holding || record->word != claim_word(holding, record->key, slot) ||
        holding_find(holding, record->key))
        return false;
    uint64_t word = arena_slot(arena, slot)->word;
    if (!*oldest_claim(arena, slot) &&
        !heap_restore(&arena->heap, slot_offset(word), slot_length(word), slot))
        return false;
    claim_attach(holding, claim);
    return true;
}

static bool load_claims(struct arena *arena)
{
    for (uint32_t claim = arena->claims.end; claim-- > 1;) {
        if (!claim_record(arena, claim)->word)
            table_give(&arena->claims, claim);
        else if (!load_claim(arena, claim))
            return false;
    }
    /* Records that were wiped look free, but the count gives them away. */
    uint64_t expected = chunks_header(&arena->chunks)->claim_count;
    return arena->claims_by_key.count + 1 - expected <= 2;
}

static void collect_unclaimed(struct arena *arena)
{
    for (uint32_t slot = arena->slots.end; slot-- > 1;)
        if (!*oldest_claim(arena, slot))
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
    if (!load_holdings(arena, find, user))
        return "its table of hosts is damaged";
    if (!load_claims(arena))
        return "its table of pages is damaged";
    collect_unclaimed(arena);
    return NULL;
}
