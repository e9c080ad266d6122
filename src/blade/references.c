/* Puts and drops. The order of stores is what makes a crash harmless: a page's bytes, then its
 * slot, then the claim; and on the way out the claim first. See proto/arena_format.h. */
#include "blade/references.h"

#define LZ4_STATIC_LINKING_ONLY
#include <lz4.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "base/log.h"

static struct claim_ring *ring_of(const struct arena *arena, uint32_t claim)
{
    return table_note(&arena->claims, claim);
}

static struct holding *holding_of(const struct arena *arena, uint32_t claim)
{
    return *holding_note(arena, claim_holding(claim_record(arena, claim)->word));
}

static uint32_t cost_of(const struct arena *arena, uint32_t slot)
{
    return heap_cost(slot_length(arena_slot(arena, slot)->word));
}

uint64_t claim_word(const struct holding *holding, uint64_t key, uint32_t slot)
{
    uint64_t word = (uint64_t)holding->id << 32 | slot;
    uint64_t covered[] = {word, key, arena_slot(holding->arena, slot)->checksum};
    return XXH3_64bits(covered, sizeof(covered)) << 48 | word;
}

static uint32_t key_hash(const struct holding *holding, uint64_t key)
{
    return id_index_hash(key, holding->id);
}

static uint32_t content_hash(const struct holding *holding, uint64_t checksum)
{
    return id_index_hash(checksum, holding->group);
}

static uint32_t find_claim(const struct holding *holding, uint64_t key)
{
    const struct arena *arena = holding->arena;
    uint32_t hash = key_hash(holding, key);
    size_t cursor = 0;
    uint32_t claim;
    while ((claim = id_index_next(&arena->claims_by_key, hash, &cursor))) {
        const struct arena_claim *record = claim_record(arena, claim);
        if (record->key == key && claim_holding(record->word) == holding->id)
            break;
    }
    return claim;
}

/* The slot with this checksum in the holding's tenant and group. Its bytes may still differ. */
static uint32_t find_twin(const struct holding *holding, uint64_t checksum)
{
    const struct arena *arena = holding->arena;
    uint32_t hash = content_hash(holding, checksum);
    size_t cursor = 0;
    uint32_t slot;
    while (holding->dedup && (slot = id_index_next(&arena->slots_by_content, hash, &cursor))) {
        const struct holding *other = holding_of(arena, *oldest_claim(arena, slot));
        if (arena_slot(arena, slot)->checksum == checksum && other->group == holding->group &&
            strcmp(other->account->tenant, holding->account->tenant) == 0)
            return slot;
    }
    return 0;
}

/* One slot is indexed for each checksum, so crafted collisions cannot build a long chain. */
static void index_content(const struct holding *holding, uint32_t slot)
{
    struct arena *arena = holding->arena;
    uint64_t checksum = arena_slot(arena, slot)->checksum;
    uint32_t hash = content_hash(holding, checksum);
    uint32_t twin = find_twin(holding, checksum);
    if (twin)
        id_index_remove(&arena->slots_by_content, hash, twin);
    id_index_add(&arena->slots_by_content, hash, slot);
}

void claim_attach(struct holding *holding, uint32_t claim)
{
    struct arena *arena = holding->arena;
    const struct arena_claim *record = claim_record(arena, claim);
    uint32_t slot = claim_slot(record->word);
    uint32_t oldest = *oldest_claim(arena, slot);
    if (oldest) {
        uint32_t newest = ring_of(arena, oldest)->older;
        *ring_of(arena, claim) = (struct claim_ring){newest, oldest};
        ring_of(arena, newest)->newer = ring_of(arena, oldest)->older = claim;
    } else {
        *ring_of(arena, claim) = (struct claim_ring){claim, claim};
        *oldest_claim(arena, slot) = claim;
        holding->account->paid_bytes += cost_of(arena, slot);
        arena->totals->stored_bytes += cost_of(arena, slot);
        arena->totals->slots++;
        if (holding->dedup)
            index_content(holding, slot);
    }
    id_index_add(&arena->claims_by_key, key_hash(holding, record->key), claim);
    holding->pages++;
    holding->account->pages++;
    arena->totals->pages++;
}

static void free_slot(const struct holding *holding, uint32_t slot)
{
    struct arena *arena = holding->arena;
    struct arena_slot *record = arena_slot(arena, slot);
    uint64_t word = record->word;
    arena->totals->stored_bytes -= cost_of(arena, slot);
    arena->totals->slots--;
    id_index_remove(&arena->slots_by_content, content_hash(holding, record->checksum), slot);
    publish(&record->word, slot_word(0, 0, slot_generation(word)));
    *oldest_claim(arena, slot) = 0;
    heap_free(&arena->heap, slot_offset(word));
    table_give(&arena->slots, slot);
}

static void leave_slot(struct holding *holding, uint32_t claim, uint32_t slot)
{
    struct arena *arena = holding->arena;
    struct claim_ring ring = *ring_of(arena, claim);
    ring_of(arena, ring.older)->newer = ring.newer;
    ring_of(arena, ring.newer)->older = ring.older;
    if (*oldest_claim(arena, slot) != claim)
        return;
    holding->account->paid_bytes -= cost_of(arena, slot);
    if (ring.newer == claim) {
        free_slot(holding, slot);
        return;
    }
    *oldest_claim(arena, slot) = ring.newer;
    holding_of(arena, ring.newer)->account->paid_bytes += cost_of(arena, slot);
}

static void publish_claim(struct arena *arena, uint32_t claim, uint64_t word)
{
    publish(&claim_record(arena, claim)->word, word);
    uint64_t *count = &chunks_header(&arena->chunks)->claim_count;
    publish(count, word ? *count + 1 : *count - 1);
}

static void drop_claim(struct holding *holding, uint32_t claim)
{
    struct arena *arena = holding->arena;
    struct arena_claim record = *claim_record(arena, claim);
    publish_claim(arena, claim, 0);
    id_index_remove(&arena->claims_by_key, key_hash(holding, record.key), claim);
    leave_slot(holding, claim, claim_slot(record.word));
    table_give(&arena->claims, claim);
    holding->pages--;
    holding->account->pages--;
    arena->totals->pages--;
}

static bool slot_holds(const struct arena *arena, uint32_t slot, uint64_t checksum,
                       const void *page)
{
    char stored[PAGE_BYTES];
    return arena_slot(arena, slot)->checksum == checksum && arena_unpack(arena, slot, stored) &&
           memcmp(stored, page, PAGE_BYTES) == 0;
}

/* Returns the length, or 0 if the page is not worth compressing. LZ4 takes ever longer strides
 * while it finds no match, so such a page costs little. */
static uint32_t pack(const void *page, char packed[ARENA_MAX_PACKED_BYTES])
{
    static _Thread_local LZ4_stream_t state;
    return (uint32_t)LZ4_compress_fast_extState_fastReset(&state, page, packed, PAGE_BYTES,
                                                          ARENA_MAX_PACKED_BYTES, 1);
}

static uint32_t create_slot(struct arena *arena, uint64_t checksum, const void *page,
                            struct put_rules rules)
{
    char packed[ARENA_MAX_PACKED_BYTES];
    uint32_t packed_length = rules.compress && rules.room_bytes ? pack(page, packed) : 0;
    uint32_t length = packed_length ? packed_length : PAGE_BYTES;
    uint32_t slot = heap_cost(length) <= rules.room_bytes ? table_take(&arena->slots) : 0;
    if (!slot)
        return 0;
    uint64_t offset = heap_allocate(&arena->heap, length, slot);
    if (!offset) {
        table_give(&arena->slots, slot);
        return 0;
    }
    memcpy(arena->chunks.file.base + offset, packed_length ? packed : page, length);
    struct arena_slot *record = arena_slot(arena, slot);
    record->checksum = checksum;
    publish(&record->word, slot_word(offset, length, slot_generation(record->word) + 1));
    arena->is_busy = true;
    return slot;
}

static uint32_t find_or_create_slot(struct holding *holding, uint64_t checksum, const void *page,
                                    struct put_rules rules)
{
    uint32_t twin = find_twin(holding, checksum);
    if (!twin || !slot_holds(holding->arena, twin, checksum, page))
        return create_slot(holding->arena, checksum, page, rules);
    holding->arena->totals->dedup_hits++;
    return twin;
}

uint32_t holding_put(struct holding *holding, uint64_t key, uint64_t checksum, const void *page,
                     struct put_rules rules)
{
    struct arena *arena = holding->arena;
    uint32_t slot = holding_find(holding, key);
    if (slot && slot_holds(arena, slot, checksum, page))
        return slot;
    if (slot) { /* the host is repairing a damaged copy, and may use the room that this frees */
        uint64_t stored_bytes = arena->totals->stored_bytes;
        holding_drop(holding, key);
        rules.room_bytes += stored_bytes - arena->totals->stored_bytes;
        rules.may_claim = true;
    }
    uint32_t claim = rules.may_claim ? table_take(&arena->claims) : 0;
    if (!claim)
        return 0;
    slot = find_or_create_slot(holding, checksum, page, rules);
    if (!slot) {
        table_give(&arena->claims, claim);
        return 0;
    }
    claim_record(arena, claim)->key = key;
    publish_claim(arena, claim, claim_word(holding, key, slot));
    claim_attach(holding, claim);
    return slot;
}

uint32_t holding_find(const struct holding *holding, uint64_t key)
{
    uint32_t claim = find_claim(holding, key);
    return claim ? claim_slot(claim_record(holding->arena, claim)->word) : 0;
}

void holding_drop(struct holding *holding, uint64_t key)
{
    uint32_t claim = find_claim(holding, key);
    if (claim)
        drop_claim(holding, claim);
}

uint64_t holding_check(const struct arena_holding *record)
{
    size_t skipped = sizeof(record->check);
    return XXH3_64bits((const char *)record + skipped, sizeof(*record) - skipped) | 1;
}

struct holding *holding_attach(struct arena *arena, uint32_t id, struct account *account)
{
    const struct arena_holding *record = table_record(&arena->holdings, id);
    struct holding *holding = must_allocate(1, sizeof(*holding));
    *holding = (struct holding){.account = account,
                                .arena = arena,
                                .group = record->group,
                                .id = id,
                                .dedup = record->dedup};
    LIST_INSERT_HEAD(&account->holdings, holding, link);
    *holding_note(arena, id) = holding;
    arena->holding_count++;
    arena->group = record->group;
    memcpy(arena->tenant, account->tenant, ARENA_NAME_BYTES);
    return holding;
}

struct holding *holding_create(struct arena *arena, struct account *account, uint64_t group,
                               bool dedup)
{
    uint32_t id = table_take(&arena->holdings);
    if (!id)
        return NULL;
    struct arena_holding *record = table_record(&arena->holdings, id);
    *record = (struct arena_holding){.host_id = account->id, .group = group, .dedup = dedup};
    memcpy(record->tenant, account->tenant, ARENA_NAME_BYTES);
    memcpy(record->host_name, account->name, ARENA_NAME_BYTES);
    publish(&record->check, holding_check(record));
    return holding_attach(arena, id, account);
}

void holding_destroy(struct holding *holding)
{
    struct arena *arena = holding->arena;
    for (uint32_t claim = 1; holding->pages > 0 && claim < arena->claims.end; claim++)
        if (claim_holding(claim_record(arena, claim)->word) == holding->id)
            drop_claim(holding, claim);
    struct arena_holding *record = table_record(&arena->holdings, holding->id);
    publish(&record->check, 0);
    *holding_note(arena, holding->id) = NULL;
    table_give(&arena->holdings, holding->id);
    arena->holding_count--;
    LIST_REMOVE(holding, link);
    free(holding);
}
