#include "blade/pool.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"

#define LOCK_PATIENCE SECONDS(2) /* a blade that was just killed may still be exiting */
#define RESERVED_DESCRIPTORS 256
#define BUSY_SLACK_BYTES MIB(4)

/* A backing of fixed size also holds the tables, and a partly filled chunk of each class. */
#define FIXED_EXTRA_BYTES MIB(2)
#define FIXED_TABLE_SHARE 16

static uint64_t fixed_bytes_for(uint64_t capacity)
{
    return capacity + capacity / FIXED_TABLE_SHARE + FIXED_EXTRA_BYTES;
}

uint64_t pool_max_capacity(const struct pool *pool)
{
    if (!pool->shared)
        return ARENA_MAX_BYTES * 64;
    const struct arena_file *file = &pool->shared->chunks.file;
    uint64_t size = excess_u64(file->is_fixed ? file->size : ARENA_MAX_BYTES, FIXED_EXTRA_BYTES);
    return size - size / (FIXED_TABLE_SHARE + 1);
}

static void add_arena(struct pool *pool, struct arena *arena)
{
    LIST_INSERT_HEAD(&pool->arenas, arena, link);
    pool->arena_count++;
}

static bool wait_for_lock(const struct arena_file *file)
{
    uint64_t deadline = now_ns() + LOCK_PATIENCE;
    while (!arena_file_lock(file)) {
        if (now_ns() > deadline)
            return false;
        sleep_ns(MILLISECONDS(20));
    }
    return true;
}

static const char *describe(const struct arena *arena, int error)
{
    if (error == -ENODEV)
        return "it is neither a regular file nor a DAX device";
    if (error == -ENOMEM && arena->chunks.file.is_fixed)
        return "too few huge pages are free; raise vm.nr_hugepages or lower --capacity";
    return arena_file_explain(error);
}

/* The first arena that is opened carries the lock, and gives the pool its incarnation. */
static const char *load(struct pool *pool, struct arena *arena, const char *path,
                        const struct pool_options *options)
{
    bool is_first = arena == pool->shared || arena == pool->identity;
    struct chunks *chunks = &arena->chunks;
    int error = arena_file_open(&chunks->file, path);
    if (error)
        return describe(arena, error);
    if (chunks->file.is_fixed && arena != pool->shared)
        return "on hugetlbfs the backing must be a file, not a folder";
    if (is_first && !wait_for_lock(&chunks->file))
        return "another blade is using it";
    error = arena_file_map(&chunks->file, fixed_bytes_for(options->capacity_bytes));
    if (error)
        return describe(arena, error);
    if (chunks_are_unformatted(chunks)) {
        error = chunks_format(chunks, pool->incarnation);
        return error ? describe(arena, error) : NULL;
    }
    const char *problem = arena_recover(arena, options->find_account, options->user);
    if (problem)
        return problem;
    if (is_first)
        pool->incarnation = chunks_header(chunks)->incarnation;
    return chunks_header(chunks)->incarnation == pool->incarnation ? NULL : "it is another blade's";
}

static bool open_arena(struct pool *pool, struct arena *arena, const char *path,
                       const struct pool_options *options)
{
    const char *problem = load(pool, arena, path, options);
    if (problem)
        log_error("cannot use %s as backing: %s. It was left untouched; name another, or remove "
                  "it to start empty",
                  path, problem);
    return !problem;
}

static bool open_group_arenas(struct pool *pool, const struct pool_options *options)
{
    DIR *folder = opendir(pool->folder);
    if (!folder) {
        log_error("cannot list %s: %s", pool->folder, strerror(errno));
        return false;
    }
    bool opened = true;
    const struct dirent *entry;
    while (opened && (entry = readdir(folder))) {
        if (strncmp(entry->d_name, POOL_ARENA_PREFIX, strlen(POOL_ARENA_PREFIX)) != 0)
            continue;
        char *path = must_format("%s/%s", pool->folder, entry->d_name);
        struct arena *arena = arena_new(&pool->totals);
        add_arena(pool, arena);
        opened = open_arena(pool, arena, path, options);
        free(path);
    }
    closedir(folder);
    return opened;
}

static bool open_folder(struct pool *pool, const struct pool_options *options)
{
    pool->folder = must_format("%s", options->backing);
    pool->identity = arena_new(&pool->totals);
    char *path = must_format("%s/" BLADE_IDENTITY_FILE, pool->folder);
    bool opened = open_arena(pool, pool->identity, path, options);
    free(path);
    return opened && open_group_arenas(pool, options);
}

static bool open_backing_file(struct pool *pool, const struct pool_options *options)
{
    pool->shared = arena_new(&pool->totals);
    add_arena(pool, pool->shared);
    return open_arena(pool, pool->shared, options->backing, options);
}

/* The first writes, once every file has been accepted. */
static void activate(const struct pool *pool, struct arena *arena)
{
    struct arena_header *header = chunks_header(&arena->chunks);
    publish(&header->reference_count, arena->references_by_key.count);
    publish(&header->read_delay_ns, pool->read_delay_ns);
    chunks_cool(&arena->chunks, SIZE_MAX); /* some may be holes, which must not pass as warm */
}

bool pool_open(struct pool *pool, const struct pool_options *options)
{
    *pool = (struct pool){.read_delay_ns = options->read_delay_ns};
    fill_random(&pool->incarnation, sizeof(pool->incarnation));
    pool->incarnation |= 1;
    if (!options->backing)
        return true;
    struct stat status;
    bool is_folder = stat(options->backing, &status) == 0 && S_ISDIR(status.st_mode);
    if (!(is_folder ? open_folder(pool, options) : open_backing_file(pool, options)))
        return false;
    struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link)
        activate(pool, arena);
    return true;
}

void pool_close(struct pool *pool)
{
    for (struct arena *arena = LIST_FIRST(&pool->arenas), *next; arena; arena = next) {
        next = LIST_NEXT(arena, link);
        arena_close(arena);
    }
    if (pool->identity)
        arena_close(pool->identity);
    free(pool->folder);
    *pool = (struct pool){0};
}

static void discard(struct arena *arena)
{
    if (arena->chunks.file.path)
        unlink(arena->chunks.file.path);
    arena_close(arena);
}

static int make_arena(const struct pool *pool, struct arena *arena, const char *path)
{
    struct arena_file *file = &arena->chunks.file;
    int error = arena_file_open(file, path);
    if (!error)
        error = arena_file_map(file, 0);
    return error ? error : chunks_format(&arena->chunks, pool->incarnation);
}

int pool_write_identity(struct pool *pool, const char *folder)
{
    char *path = must_format("%s/" BLADE_IDENTITY_FILE, folder);
    struct arena *identity = arena_new(&pool->totals);
    int error = make_arena(pool, identity, path);
    (error ? discard : arena_close)(identity);
    free(path);
    return error;
}

const struct arena_file *pool_file(const struct pool *pool)
{
    const struct arena *arena = pool->shared ? pool->shared : pool->identity;
    return arena ? &arena->chunks.file : NULL;
}

/* Hosts must always be able to connect and read what is here. A new descriptor is the lowest one
 * free, so arenas stay out of the highest. */
static bool is_reserved(int fd)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_NOFILE, &limit) == 0 &&
           (uint64_t)fd >= limit.rlim_cur - min_u64(limit.rlim_cur / 4, RESERVED_DESCRIPTORS);
}

static struct arena *create_arena(struct pool *pool)
{
    uint64_t name;
    fill_random(&name, sizeof(name));
    char *path = pool->folder
                     ? must_format("%s/" POOL_ARENA_PREFIX "%016" PRIx64, pool->folder, name)
                     : NULL;
    if (pool->folder)
        mkdir(pool->folder, 0700); /* logind removes a user's files in /dev/shm at logout */
    struct arena *arena = arena_new(&pool->totals);
    pool->refusal = pool->arena_count < POOL_MAX_ARENAS ? make_arena(pool, arena, path) : -E2BIG;
    free(path);
    if (!pool->refusal && is_reserved(arena->chunks.file.fd))
        pool->refusal = -EMFILE;
    if (pool->refusal) {
        discard(arena);
        return NULL;
    }
    activate(pool, arena);
    add_arena(pool, arena);
    return arena;
}

struct keyspace *pool_find_keyspace(struct account *account, uint64_t group)
{
    struct keyspace *keyspace;
    LIST_FOREACH (keyspace, &account->keyspaces, link)
        if (keyspace->group == group)
            break;
    return keyspace;
}

static struct arena *arena_for(struct pool *pool, const char *tenant, uint64_t group)
{
    if (pool->shared)
        return pool->shared;
    struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link)
        if (arena->group == group && strcmp(arena->tenant, tenant) == 0)
            return arena;
    return create_arena(pool);
}

struct keyspace *pool_add_keyspace(struct pool *pool, struct account *account, uint64_t group,
                                   bool dedup)
{
    struct arena *arena = arena_for(pool, account->tenant, group);
    return arena ? keyspace_create(arena, account, group, dedup) : NULL;
}

uint64_t pool_resident_bytes(const struct pool *pool)
{
    uint64_t bytes = 0;
    const struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link)
        bytes += arena_resident_bytes(arena);
    return bytes;
}

uint64_t pool_vacant_bytes(const struct pool *pool)
{
    uint64_t bytes = 0;
    const struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link)
        bytes += arena->chunks.file.size - arena->heap.used_bytes;
    return bytes;
}

uint64_t pool_table_bytes(const struct pool *pool)
{
    uint64_t bytes = 0;
    const struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link)
        bytes += arena_table_bytes(arena);
    return bytes;
}

bool pool_tidy(struct pool *pool, bool urgent)
{
    struct arena *arena;
    LIST_FOREACH (arena, &pool->arenas, link) {
        uint64_t slack = BUSY_SLACK_BYTES + arena->heap.used_bytes / 8;
        if (arena_tidy(arena, arena->is_busy && !urgent ? slack : 0))
            return true;
    }
    return false;
}

bool pool_pack_due(struct pool *pool, uint64_t now, size_t most)
{
    size_t left = most;
    for (struct arena *arena = LIST_FIRST(&pool->arenas); arena && left;
         arena = LIST_NEXT(arena, link))
        left -= arena_pack_due(arena, now, left);
    return left < most;
}

void pool_sweep(struct pool *pool)
{
    for (struct arena *arena = LIST_FIRST(&pool->arenas), *next; arena; arena = next) {
        next = LIST_NEXT(arena, link);
        arena->is_busy = false;
        /* A guest that still has the descriptor expects the group's next pages in this file. */
        if (arena == pool->shared || arena->keyspace_count || !arena_file_lock(&arena->chunks.file))
            continue;
        LIST_REMOVE(arena, link);
        pool->arena_count--;
        discard(arena);
    }
}
