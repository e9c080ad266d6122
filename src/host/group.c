#include "host/group.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "host/frames.h"

#define TABLE_BYTES ((size_t)RECORD_LIMIT * sizeof(struct record))
#define GROWTH 4096U

/* Allocating first makes a full tmpfs an error here rather than a crash later. */
static bool grow_to(struct group *group, uint32_t capacity)
{
    uint32_t old = group->capacity;
    off_t start = (off_t)(old * sizeof(struct record));
    if (capacity > RECORD_LIMIT ||
        fallocate(group->records_fd, 0, start, (off_t)(capacity * sizeof(struct record)) - start))
        return false;
    group->notes = must_resize(group->notes, capacity, sizeof(*group->notes));
    group->blocks = must_resize(group->blocks, capacity / BLOCK_RECORDS, sizeof(*group->blocks));
    memset(&group->notes[old], 0, (capacity - old) * sizeof(*group->notes));
    memset(&group->blocks[old / BLOCK_RECORDS], 0,
           (capacity - old) / BLOCK_RECORDS * sizeof(*group->blocks));
    group->blocks[0].taken |= 1; /* 0 means no record */
    group->capacity = capacity;
    return true;
}

static bool open_files(struct group *group)
{
    const struct state *state = &group->host->state;
    group->records_fd = state_open_file(state, RECORDS_FILE, group->id, O_RDWR | O_CREAT);
    group->frames_fd = state_open_file(state, FRAMES_FILE, group->id, O_RDWR | O_CREAT);
    if (group->records_fd < 0 || group->frames_fd < 0 ||
        ftruncate(group->frames_fd, (off_t)(RECORD_LIMIT * PAGE_BYTES)) != 0)
        return false;
    void *table = mmap(NULL, TABLE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, group->records_fd, 0);
    if (table == MAP_FAILED)
        return false;
    group->records = table;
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
        munmap(group->records, TABLE_BYTES);
    close(group->records_fd);
    close(group->frames_fd);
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
    return grow_to(group, first + (uint32_t)max_u64(GROWTH, first / 16 / GROWTH * GROWTH)) ? first
                                                                                           : 0;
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
