/* One arena: immutable slots, and the references that hosts have on them. A reference maps a
 * keyspace's key to a slot; a slot lives while it has a reference, and is charged to the oldest. */
#pragma once

#include "blade/arena_table.h"
#include "blade/heap.h"
#include "net/buffer.h"

/* One host of one tenant. */
struct account {
    char tenant[ARENA_NAME_BYTES];
    char name[ARENA_NAME_BYTES];
    uint64_t id;
    uint64_t pages;
    uint64_t paid_bytes;
    LIST_HEAD(, keyspace) keyspaces;
};

/* One account's pages in one group. */
struct keyspace {
    LIST_ENTRY(keyspace) link;
    struct account *account;
    struct arena *arena;
    uint64_t group;
    uint64_t pages;
    uint32_t id;
    bool dedup;

    /* The server's own. */
    bool lent; /* the host's session has the arena's descriptor */
    uint32_t idle_ticks;
    struct exposure *exposure;
};

/* Over all of a blade's arenas. */
struct arena_totals {
    uint64_t pages;
    uint64_t slots;
    uint64_t stored_bytes;
    uint64_t dedup_hits;
    uint64_t compacted_slots;
};

struct arena {
    LIST_ENTRY(arena) link;
    struct chunks chunks;
    struct heap heap;
    struct arena_table slots;      /* note: the oldest reference, or 0 */
    struct arena_table references; /* note: struct reference_ring */
    struct arena_table keyspaces;  /* note: a pointer to the keyspace */
    struct id_index references_by_key;
    struct id_index slots_by_content;
    struct wire_buffer unpacked; /* struct unpacked_slot, oldest first */
    struct arena_totals *totals;
    char tenant[ARENA_NAME_BYTES]; /* with `group`, whose it is, unless it is everybody's */
    uint64_t group;
    uint32_t keyspace_count;
    uint32_t pins; /* a network card may read it, so its memory must stay */
    bool is_busy;  /* it took a page since the flag was cleared */
};

struct put_rules {
    uint64_t room_bytes; /* the most that a new slot may cost */
    bool may_add;        /* false: only a repeated put succeeds */
    bool compress;
    uint64_t pack_at_ns; /* if not 0, it is compressed only if it is still here then */
    bool reverses_dedup; /* this page is an exception to its keyspace's choice */
};

/* The caller opens `chunks.file`, then formats the chunks or calls arena_recover(). */
struct arena *arena_new(struct arena_totals *totals);
/* Frees the arena and its keyspaces, and changes nothing that is stored. */
void arena_close(struct arena *arena);

typedef struct account *account_finder(void *user, const struct arena_keyspace *record);
/* Checks every table and rebuilds the rest, without writing. Returns NULL, or why it refuses. */
const char *arena_recover(struct arena *arena, account_finder *find, void *user);

/* NULL if there is no room. */
struct keyspace *keyspace_create(struct arena *arena, struct account *account, uint64_t group,
                                 bool dedup);
/* Drops whatever it holds. */
void keyspace_destroy(struct keyspace *keyspace);

/* These return a slot, or 0 if there is no room or no such key. */
uint32_t keyspace_put(struct keyspace *keyspace, uint64_t key, uint64_t checksum, const void *page,
                      struct put_rules rules);
uint32_t keyspace_find(const struct keyspace *keyspace, uint64_t key);
void keyspace_drop(struct keyspace *keyspace, uint64_t key);

static inline struct arena_slot *arena_slot(const struct arena *arena, uint32_t slot)
{
    return table_record(&arena->slots, slot);
}

/* Compresses up to `most` of the slots that are due by `now`. Returns how many it looked at. */
size_t arena_pack_due(struct arena *arena, uint64_t now, size_t most);
bool arena_unpack(const struct arena *arena, uint32_t slot, void *page);
uint64_t arena_place(const struct arena *arena, uint32_t slot);

/* Memory that holds page data, or did and has not been given back. */
uint64_t arena_resident_bytes(const struct arena *arena);
uint64_t arena_table_bytes(const struct arena *arena);
/* Takes a short step towards wasting at most `slack_bytes`. False if there was nothing to do. */
bool arena_tidy(struct arena *arena, uint64_t slack_bytes);
