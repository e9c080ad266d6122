/* A seeded model test: threads do at random all that programs do to memory, and compare what they
 * read with a record of what Linux promises.
 *
 * Memory is cut into adjacent zones, each with a lock that keeps it and its record in step. Zones
 * lie far from where the kernel places mappings, so nothing else moves into a hole. The last zone
 * is the brk heap.
 */
#pragma once

#include <pthread.h>

#include "calls.h"
#include "common.h"

#define ZONE_PAGES ((size_t)512)
#define ZONE_BYTES (ZONE_PAGES * PAGE)
#define HISTORY_LENGTH 6
#define MAX_WORKERS 32
#define READ_WRITE (PROT_READ | PROT_WRITE)

/* A page holds its key's content, except for some words that hold the patch key's. */
struct content {
    uint64_t key, patch_key;
    uint16_t patch_first, patch_words;
};

struct event {
    const char *operation;
    struct content content; /* afterwards */
    uint64_t serial;
    int pid;
    uint16_t first, count;
    uint8_t via;
};

enum {
    MAPPED = 1 << 0,
    READABLE = 1 << 1,
    WRITABLE = 1 << 2,
    LOCKED = 1 << 3,
    FREED = 1 << 4, /* MADV_FREE: may turn to zeros until it is next written */
    DONT_FORK = 1 << 5,
    WIPE_ON_FORK = 1 << 6,
};

struct page {
    struct content content;
    unsigned flags;
    uint64_t mapping; /* Linux has adjacent pages with equal values in one mapping */
    unsigned events;
    struct event history[HISTORY_LENGTH];
};

struct zone {
    pthread_rwlock_t lock;
    char *start;
    struct page pages[ZONE_PAGES];
};

struct worker {
    pthread_t thread;
    size_t index;
    uint64_t random;
    int file; /* for system calls to copy to and from */
    int child;
};

/* One operation on one run of pages, whose zone is locked. */
struct step {
    struct worker *worker;
    const char *name;
    uint64_t serial;
    enum via via;
    struct zone *zone;
    size_t first, count;
};

static inline uint64_t roll(const struct step *step, uint64_t bound)
{
    return random_below(&step->worker->random, bound);
}

static inline char *step_start(const struct step *step)
{
    return step->zone->start + step->first * PAGE;
}

static inline size_t step_bytes(const struct step *step)
{
    return step->count * PAGE;
}

static inline struct page *step_pages(const struct step *step)
{
    return &step->zone->pages[step->first];
}

/* model_record.c */
/* Cuts the step to its first run of pages with all of `with` and none of `without`, if any. */
bool narrow(struct step *step, unsigned with, unsigned without);
void record(const struct step *step);
void render(const struct content *content, uint64_t *words);
/* Checks the step's pages as they appear at `copy`. */
void verify_at(const struct step *step, const char *copy);
/* For SIGSEGV. */
_Noreturn void report_crash(const struct zone *zones, size_t count, const char *address);
void verify_readable(struct step step);

/* model_content.c. Operations return false if the step's pages did not allow them. */
bool op_read(struct step *step);
bool op_copy_out(struct step *step);
bool op_probe(struct step *step);
bool op_write(struct step *step);
bool op_duplicate(struct step *step);
bool op_zero(struct step *step);
bool op_patch(struct step *step);
bool op_copy_in(struct step *step);

/* model_mapping.c */
void note_mapped(const struct step *step);
void note_unmapped(const struct step *step);
bool op_discard(struct step *step);
bool op_free(struct step *step);
bool op_map(struct step *step);
bool op_renew(struct step *step);
bool op_unmap(struct step *step);
bool op_protect(struct step *step);
bool op_lock(struct step *step);
bool op_dont_fork(struct step *step);
bool op_wipe_on_fork(struct step *step);
bool op_huge(struct step *step);
bool op_brk(struct step *step);

/* model_remap.c */
bool op_grow(struct step *step);
bool op_shrink(struct step *step);
bool op_move(struct step *step);
bool op_move_keep(struct step *step);
bool op_travel(struct step *step);
