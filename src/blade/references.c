/* Puts and drops. The order of stores is what makes a crash harmless: a page's bytes, then its
 * slot, then the reference; and on the way out the reference first. See proto/arena_format.h. */
#include "blade/references.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "base/log.h"

static struct reference_ring *ring_of(const struct arena *arena, uint32_t reference)
{
    return table_note(&arena->references, reference);
}

static uint32_t cost_of(const struct arena *arena, uint32_t slot)
{
    return heap_cost(slot_length(arena_slot(arena, slot)->word));
}

uint64_t reference_word(const struct keyspace *keyspace, uint64_t key, uint32_t slot)
{
    uint64_t word = (uint64_t)keyspace->id << 32 | slot;
    uint64_t covered[] = {word, key, arena_slot(keyspace->arena, slot)->checksum};
    return XXH3_64bits(covered, sizeof(covered)) << 48 | word;
}

static uint32_t key_hash(const struct keyspace *keyspace, uint64_t key)
{
    return id_index_hash(key, keyspace->id);
}

static uint32_t content_hash(const struct keyspace *keyspace, uint64_t checksum)
{
    return id_index_hash(checksum, keyspace->group);
}

static uint32_t find_reference(const struct keyspace *keyspace, uint64_t key)
{
    const struct arena *arena = keyspace->arena;
    uint32_t hash = key_hash(keyspace, key);
    size_t cursor = 0;
    uint32_t reference;
    while ((reference = id_index_next(&arena->references_by_key, hash, &cursor))) {
        const struct arena_reference *record = reference_record(arena, reference);
        if (record->key == key && reference_keyspace(record->word) == keyspace->id)
            break;
    }
    return reference;
}

/* The slot with this checksum in the keyspace's tenant and group. Its bytes may still differ. */
static uint32_t find_twin(const struct keyspace *keyspace, uint64_t checksum)
{
    const struct arena *arena = keyspace->arena;
    uint32_t hash = content_hash(keyspace, checksum);
    size_t cursor = 0;
    uint32_t slot;
    while ((slot = id_index_next(&arena->slots_by_content, hash, &cursor))) {
        const struct keyspace *other = keyspace_of(arena, *oldest_reference(arena, slot));
        if (arena_slot(arena, slot)->checksum == checksum && other->group == keyspace->group &&
            strcmp(other->account->tenant, keyspace->account->tenant) == 0)
            return slot;
    }
    return 0;
}

/* One slot is indexed for each checksum, so crafted collisions cannot build a long chain. */
static void index_content(const struct keyspace *keyspace, uint32_t slot)
{
    struct arena *arena = keyspace->arena;
    uint64_t checksum = arena_slot(arena, slot)->checksum;
    uint32_t hash = content_hash(keyspace, checksum);
    uint32_t twin = find_twin(keyspace, checksum);
    if (twin)
        id_index_remove(&arena->slots_by_content, hash, twin);
    id_index_add(&arena->slots_by_content, hash, slot);
}

void reference_attach(struct keyspace *keyspace, uint32_t reference, bool dedup)
{
    struct arena *arena = keyspace->arena;
    const struct arena_reference *record = reference_record(arena, reference);
    uint32_t slot = reference_slot(record->word);
    uint32_t oldest = *oldest_reference(arena, slot);
    if (oldest) {
        uint32_t newest = ring_of(arena, oldest)->older;
        *ring_of(arena, reference) = (struct reference_ring){newest, oldest};
        ring_of(arena, newest)->newer = ring_of(arena, oldest)->older = reference;
    } else {
        *ring_of(arena, reference) = (struct reference_ring){reference, reference};
        *oldest_reference(arena, slot) = reference;
        keyspace->account->paid_bytes += cost_of(arena, slot);
        arena->totals->stored_bytes += cost_of(arena, slot);
        arena->totals->slots++;
        if (dedup)
            index_content(keyspace, slot);
    }
    id_index_add(&arena->references_by_key, key_hash(keyspace, record->key), reference);
    keyspace->pages++;
    keyspace->account->pages++;
    arena->totals->pages++;
}

static void free_slot(const struct keyspace *keyspace, uint32_t slot)
{
    struct arena *arena = keyspace->arena;
    struct arena_slot *record = arena_slot(arena, slot);
    uint64_t word = record->word;
    arena->totals->stored_bytes -= cost_of(arena, slot);
    arena->totals->slots--;
    id_index_remove(&arena->slots_by_content, content_hash(keyspace, record->checksum), slot);
    publish(&record->word, slot_word(0, 0, slot_generation(word)));
    *oldest_reference(arena, slot) = 0;
    heap_free(&arena->heap, slot_offset(word));
    table_give(&arena->slots, slot);
}

static void leave_slot(struct keyspace *keyspace, uint32_t reference, uint32_t slot)
{
    struct arena *arena = keyspace->arena;
    struct reference_ring ring = *ring_of(arena, reference);
    ring_of(arena, ring.older)->newer = ring.newer;
    ring_of(arena, ring.newer)->older = ring.older;
    if (*oldest_reference(arena, slot) != reference)
        return;
    keyspace->account->paid_bytes -= cost_of(arena, slot);
    if (ring.newer == reference) {
        free_slot(keyspace, slot);
        return;
    }
    *oldest_reference(arena, slot) = ring.newer;
    keyspace_of(arena, ring.newer)->account->paid_bytes += cost_of(arena, slot);
}

static void publish_reference(struct arena *arena, uint32_t reference, uint64_t word)
{
    publish(&reference_record(arena, reference)->word, word);
    uint64_t *count = &chunks_header(&arena->chunks)->reference_count;
    publish(count, word ? *count + 1 : *count - 1);
}

static void drop_reference(struct keyspace *keyspace, uint32_t reference)
{
    struct arena *arena = keyspace->arena;
    struct arena_reference record = *reference_record(arena, reference);
    publish_reference(arena, reference, 0);
    id_index_remove(&arena->references_by_key, key_hash(keyspace, record.key), reference);
    leave_slot(keyspace, reference, reference_slot(record.word));
    table_give(&arena->references, reference);
    keyspace->pages--;
    keyspace->account->pages--;
    arena->totals->pages--;
}

static bool slot_holds(const struct arena *arena, uint32_t slot, uint64_t checksum,
                       const void *page)
{
    char stored[PAGE_BYTES];
    return arena_slot(arena, slot)->checksum == checksum && arena_unpack(arena, slot, stored) &&
           memcmp(stored, page, PAGE_BYTES) == 0;
}

static uint32_t create_slot(struct arena *arena, uint64_t checksum, const void *page,
                            struct put_rules rules)
{
    char packed[ARENA_MAX_PACKED_BYTES];
    uint32_t packed_length =
        rules.compress && rules.room_bytes && !rules.pack_at_ns ? pack_page(page, packed) : 0;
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
    if (rules.compress && rules.pack_at_ns)
        pack_later(arena, slot, rules.pack_at_ns);
    return slot;
}

static bool dedups(const struct keyspace *keyspace, struct put_rules rules)
{
    return keyspace->dedup != rules.reverses_dedup;
}

static uint32_t find_or_create_slot(struct keyspace *keyspace, uint64_t checksum, const void *page,
                                    struct put_rules rules)
{
    uint32_t twin = dedups(keyspace, rules) ? find_twin(keyspace, checksum) : 0;
    if (!twin || !slot_holds(keyspace->arena, twin, checksum, page))
        return create_slot(keyspace->arena, checksum, page, rules);
    keyspace->arena->totals->dedup_hits++;
    return twin;
}

uint32_t keyspace_put(struct keyspace *keyspace, uint64_t key, uint64_t checksum, const void *page,
                      struct put_rules rules)
{
    struct arena *arena = keyspace->arena;
    uint32_t slot = keyspace_find(keyspace, key);
    if (slot && slot_holds(arena, slot, checksum, page))
        return slot;
    if (slot) { /* the host is repairing a damaged copy, and may use the room that this frees */
        uint64_t stored_bytes = arena->totals->stored_bytes;
        keyspace_drop(keyspace, key);
        rules.room_bytes += stored_bytes - arena->totals->stored_bytes;
        rules.may_add = true;
    }
    uint32_t reference = rules.may_add ? table_take(&arena->references) : 0;
    if (!reference)
        return 0;
    slot = find_or_create_slot(keyspace, checksum, page, rules);
    if (!slot) {
        table_give(&arena->references, reference);
        return 0;
    }
    reference_record(arena, reference)->key = key;
    publish_reference(arena, reference, reference_word(keyspace, key, slot));
    reference_attach(keyspace, reference, dedups(keyspace, rules));
    return slot;
}

uint32_t keyspace_find(const struct keyspace *keyspace, uint64_t key)
{
    uint32_t reference = find_reference(keyspace, key);
    return reference ? reference_slot(reference_record(keyspace->arena, reference)->word) : 0;
}

void keyspace_drop(struct keyspace *keyspace, uint64_t key)
{
    uint32_t reference = find_reference(keyspace, key);
    if (reference)
        drop_reference(keyspace, reference);
}

uint64_t keyspace_check(const struct arena_keyspace *record)
{
    size_t skipped = sizeof(record->check);
    return XXH3_64bits((const char *)record + skipped, sizeof(*record) - skipped) | 1;
}

struct keyspace *keyspace_attach(struct arena *arena, uint32_t id, struct account *account)
{
    const struct arena_keyspace *record = table_record(&arena->keyspaces, id);
    struct keyspace *keyspace = must_allocate(1, sizeof(*keyspace));
    *keyspace = (struct keyspace){.account = account,
                                  .arena = arena,
                                  .group = record->group,
                                  .id = id,
                                  .dedup = record->dedup};
    LIST_INSERT_HEAD(&account->keyspaces, keyspace, link);
    *keyspace_note(arena, id) = keyspace;
    arena->keyspace_count++;
    arena->group = record->group;
    memcpy(arena->tenant, account->tenant, ARENA_NAME_BYTES);
    return keyspace;
}

struct keyspace *keyspace_create(struct arena *arena, struct account *account, uint64_t group,
                                 bool dedup)
{
    uint32_t id = table_take(&arena->keyspaces);
    if (!id)
        return NULL;
    struct arena_keyspace *record = table_record(&arena->keyspaces, id);
    *record = (struct arena_keyspace){.host_id = account->id, .group = group, .dedup = dedup};
    memcpy(record->tenant, account->tenant, ARENA_NAME_BYTES);
    memcpy(record->host_name, account->name, ARENA_NAME_BYTES);
    publish(&record->check, keyspace_check(record));
    return keyspace_attach(arena, id, account);
}

void keyspace_destroy(struct keyspace *keyspace)
{
    struct arena *arena = keyspace->arena;
    for (uint32_t reference = 1; keyspace->pages > 0 && reference < arena->references.end;
         reference++)
        if (reference_keyspace(reference_record(arena, reference)->word) == keyspace->id)
            drop_reference(keyspace, reference);
    struct arena_keyspace *record = table_record(&arena->keyspaces, keyspace->id);
    publish(&record->check, 0);
    *keyspace_note(arena, keyspace->id) = NULL;
    table_give(&arena->keyspaces, keyspace->id);
    arena->keyspace_count--;
    LIST_REMOVE(keyspace, link);
    free(keyspace);
}
