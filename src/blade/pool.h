/* A blade's arenas. Each tenant's group has its own, so that a descriptor for direct reads shows
 * nothing else: a memfd, or a file in a folder. A backing file is one arena for everybody, and is
 * never lent out. */
#pragma once

#include "blade/arena.h"
#include "blade/blade.h"

#define POOL_MAX_ARENAS 4096
#define POOL_ARENA_PREFIX "arena-"

struct pool_options {
    const char *backing; /* a file, a device or a folder; or NULL */
    uint64_t capacity_bytes;
    uint64_t read_delay_ns;
    account_finder *find_account; /* for what an earlier blade left */
    void *user;
};

struct pool {
    LIST_HEAD(, arena) arenas;
    size_t arena_count;
    struct arena *shared;   /* the backing file's */
    struct arena *identity; /* an empty arena that keeps the folder's incarnation and lock */
    char *folder;
    uint64_t incarnation;
    uint64_t read_delay_ns;
    int refusal; /* why the last arena could not be made, as a negative errno */
    struct arena_totals totals;
};

/* Logs and returns false if the backing is refused. Close the pool either way. */
bool pool_open(struct pool *pool, const struct pool_options *options);
void pool_close(struct pool *pool);
/* Makes a folder that has copies of the pool's arenas a backing. Returns 0 or a negative errno. */
int pool_write_identity(struct pool *pool, const char *folder);
/* A file of the backing, or NULL if there is none. */
const struct arena_file *pool_file(const struct pool *pool);

struct keyspace *pool_find_keyspace(struct account *account, uint64_t group);
/* NULL if there is no room. */
struct keyspace *pool_add_keyspace(struct pool *pool, struct account *account, uint64_t group,
                                   bool dedup);

/* The largest capacity that the backing can serve. */
uint64_t pool_max_capacity(const struct pool *pool);
uint64_t pool_resident_bytes(const struct pool *pool);
/* What its files have grown to and does not hold pages now. */
uint64_t pool_vacant_bytes(const struct pool *pool);
uint64_t pool_table_bytes(const struct pool *pool);

/* One short step of compacting and giving memory back. Unless `urgent`, an arena that is taking
 * pages keeps some slack. False if there was nothing to do. */
bool pool_tidy(struct pool *pool, bool urgent);
/* Compresses up to `most` of the pages that are due by `now`. False if it found none. */
bool pool_pack_due(struct pool *pool, uint64_t now, size_t most);
/* Removes the arenas that nobody holds or reads, and forgets which were busy. */
void pool_sweep(struct pool *pool);
