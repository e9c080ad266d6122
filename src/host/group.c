#include "host/group.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/closer.h"
#include "base/log.h"
#include "host/frames.h"

#define GROWTH 4096U

static bool grow_to(struct group *group, uint32_t capacity)
{
    uint32_t old = group->capacity;
    struct record_notes *notes = realloc(group->notes, capacity * sizeof(*notes));
    group->notes = notes ? notes : group->notes;
    struct block *blocks = realloc(group->blocks, capacity / BLOCK_RECORDS * sizeof(*blocks));
    group->blocks = blocks ? blocks : group->blocks;
    struct record *records =
        notes && blocks ? state_grow_table(&group->host->state, group->records_fd, group->records,
                                           old * sizeof(*records), capacity * sizeof(*records))
                        : NULL;
    if (!records)
        return false;
    group->records = records;
    memset(&group->notes[old], 0, (capacity - old) * sizeof(*group->notes));
    memset(&group->blocks[old / BLOCK_RECORDS], 0,
           (capacity - old) / BLOCK_RECORDS * sizeof(*group->blocks));
    group->blocks[0].taken |= 1; /* 0 means no record */
    group->capacity = capacity;
    return true;
}

/* The file is all holes. Records beyond what `ulimit -f` allows merely cannot be frames. */
static bool lengthen_frame_file(int fd)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_FSIZE, &limit);
    off_t length = (off_t)(min_u64(RECORD_LIMIT, limit.rlim_cur / PAGE_BYTES) * PAGE_BYTES);
    return lseek(fd, 0, SEEK_END) >= length || ftruncate(fd, length) == 0;
}

static bool open_files(struct group *group)
{
    const struct state *state = &group->host->state;
    group->records_fd = state_open_file(state, RECORDS_FILE, group->id, O_RDWR | O_CREAT);
    group->frames_fd = state_open_file(state, FRAMES_FILE, group->id, O_RDWR | O_CREAT);
    if (group->records_fd < 0 || group->frames_fd < 0 || !lengthen_frame_file(group->frames_fd))
        return false;
    uint64_t stored = (uint64_t)lseek(group->records_fd, 0, SEEK_END) / sizeof(struct record);
    return grow_to(group, (uint32_t)max_u64(GROWTH, stored / GROWTH * GROWTH));
}

struct group *group_get(struct host *host, uint64_t id, bool sharing)
{
    struct group *group;
    TAILQ_FOREACH (group, &host->groups, link) {
        if (group->id == id) {
            group->users++;
            return group;
        }
    }
    group = must_allocate(1, sizeof(*group));
    *group = (struct group){.host = host, .id = id, .sharing = sharing, .users = 1};
    TAILQ_INSERT_TAIL(&host->groups, group, link);
    if (open_files(group))
        return group;
    int cause = errno;
    group_detach(group);
    errno = cause;
    return NULL;
}

void group_detach(struct group *group)
{
    TAILQ_REMOVE(&group->host->groups, group, link);
    if (group->records)
        munmap(group->records, group->capacity * sizeof(*group->records));
    closer_close(group->records_fd, geteuid()); /* freeing a large file takes time */
    closer_close(group->frames_fd, geteuid());
    reverse_map_clear(&group->reverse_map);
    id_index_clear(&group->frames_by_hash);
    sightings_clear(&group->sightings);
    free(group->notes);
    free(group->blocks);
    free(group);
}

void group_put(struct group *group)
{
    if (--group->users > 0)
        return;
    state_remove_file(&group->host->state, RECORDS_FILE, group->id);
    state_remove_file(&group->host->state, FRAMES_FILE, group->id);
    group_detach(group);
}

bool group_reserve(struct group *group, uint64_t records)
{
    uint64_t uncrowded = (records + records / 7) / GROWTH * GROWTH + GROWTH;
    uint32_t capacity = (uint32_t)min_u64(uncrowded, RECORD_LIMIT);
    reverse_map_reserve(&group->reverse_map, (uint32_t)min_u64(records, RECORD_LIMIT));
    return capacity <= group->capacity || grow_to(group, capacity);
}

static uint32_t grow_and_take_first(struct group *group)
{
    uint32_t first = group->capacity;
    uint32_t more = (uint32_t)max_u64(GROWTH, first / 16 / GROWTH * GROWTH);
    if (first + more > RECORD_LIMIT ||
        quota_check_memory(group->host, more * (sizeof(struct record) + sizeof(*group->notes))))
        return 0;
    if (grow_to(group, first + more))
        return first;
    quota_note_state(group->host, errno);
    return 0;
}

static uint32_t find_free(struct group *group, uint32_t from, bool whole_block)
{
    uint32_t blocks = group->capacity / BLOCK_RECORDS;
    bool crowded = group->record_count > group->capacity / 8 * 7;
    for (uint32_t i = 0; !crowded && i < blocks; i++) {
        uint32_t block = (from / BLOCK_RECORDS + i) % blocks;
        uint64_t taken = group->blocks[block].taken;
        if (whole_block ? taken == 0 : taken != UINT64_MAX)
            return block * BLOCK_RECORDS + (uint32_t)__builtin_ctzll(~taken);
    }
    return grow_and_take_first(group);
}

static void take(struct group *group, uint32_t number)
{
    group->blocks[number / BLOCK_RECORDS].taken |= 1ULL << number % BLOCK_RECORDS;
    group->record_count++;
    group->frame_count += group->records[number].is_frame;
}

uint32_t record_create(struct group *group, uint64_t checksum, bool for_frame)
{
    uint32_t *next = for_frame ? &group->next_for_frame : &group->next_for_store;
    uint32_t number = *next;
    if (number >= group->capacity || record_is_taken(group, number))
        number = find_free(group, number, for_frame);
    if (number == 0)
        return 0;
    *next = number + 1;
    group->records[number] = (struct record){.checksum = checksum, .is_frame = for_frame};
    take(group, number);
    return number;
}

void record_recover(struct group *group, uint32_t number)
{
    struct record *record = &group->records[number];
    take(group, number);
    record->references = 0;
    group->notes[number].is_private = !record->is_frame; /* for all we know */
    if (record->deposit && !vault_adopt(group->host->vault, record->deposit))
        record_set_deposit(group, number, 0);
    if (record->filled)
        frame_note_filled(group, number);
}

void record_set_deposit(struct group *group, uint32_t number, uint32_t deposit)
{
    group->records[number].deposit = deposit;
    record_refresh_place(group, number);
}

uint32_t record_refresh_place(struct group *group, uint32_t number)
{
    struct record *record = &group->records[number];
    struct vault_place place = {0};
    if (record->deposit)
        place = vault_place(group->host->vault, record->deposit);
    atomic_store_explicit(&record->place, place.place, memory_order_relaxed);
    atomic_store_explicit(&record->arena, place.arena, memory_order_relaxed);
    return place.arena;
}

void record_drop_deposit(struct group *group, uint32_t number)
{
    uint32_t deposit = group->records[number].deposit;
    if (!deposit || group->notes[number].users > 0)
        return;
    record_set_deposit(group, number, 0);
    vault_drop(group->host->vault, deposit);
}

void record_release_if_unused(struct group *group, uint32_t number)
{
    struct record *record = &group->records[number];
    if (record->references > 0 || group->notes[number].users > 0)
        return;
    if (record->filled)
        frame_discard(group, number);
    record_drop_deposit(group, number);
    group->blocks[number / BLOCK_RECORDS].taken &= ~(1ULL << number % BLOCK_RECORDS);
    group->notes[number] = (struct record_notes){0};
    group->record_count--;
    group->frame_count -= record->is_frame;
}

void record_end_use(struct group *group, uint32_t number)
{
    group->notes[number].users--;
    record_release_if_unused(group, number);
}
