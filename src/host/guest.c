#include "host/guest.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/closer.h"
#include "base/file.h"
#include "base/log.h"
#include "host/connection.h"
#include "host/export.h"
#include "host/holds.h"
#include "host/report.h"

#define HOLD_SLACK (32 * HOLD_BLOCK)

static size_t file_bytes(uint32_t holds)
{
    return holds ? PAGE_BYTES + holds * sizeof(uint32_t) : 0;
}

static bool grow_to(struct guest *guest, uint32_t capacity)
{
    uint32_t *entries = realloc(guest->entries, capacity * sizeof(uint32_t));
    if (!entries)
        return false;
    guest->entries = entries;
    char *file = state_grow_table(&guest->host->state, guest->file, guest->header,
                                  file_bytes(guest->hold_capacity), file_bytes(capacity));
    if (!file)
        return false;
    guest->header = (struct guest_header *)file;
    guest->records = (uint32_t *)(file + PAGE_BYTES);
    guest->hold_capacity = capacity;
    return true;
}

static void free_guest(struct guest *guest)
{
    uid_t user = guest->header ? guest->header->uid : 0;
    if (guest->header)
        munmap(guest->header, file_bytes(guest->hold_capacity));
    if (guest->channel)
        munmap(guest->channel, sizeof(struct channel));
    if (guest->gone)
        closer_close(guest->file, geteuid()); /* freeing a large file takes time */
    else if (guest->file >= 0)
        close(guest->file);
    closer_close(guest->userfaultfd, user);
    free(guest->entries);
    free(guest);
}

static struct guest *give_up(struct guest *guest, bool remove_file)
{
    int cause = errno;
    if (remove_file)
        state_remove_file(&guest->host->state, GUEST_FILE, guest->id);
    free_guest(guest);
    errno = cause;
    return NULL;
}

static struct guest *open_guest(struct host *host, uint64_t id, int flags)
{
    struct guest *guest = must_allocate(1, sizeof(*guest));
    guest->host = host;
    guest->id = id;
    guest->serial = ++host->next_serial % (1U << SIGHTING_GUEST_BITS);
    guest->userfaultfd = -1;
    guest->created_ns = guest->disconnected_ns = now_ns();
    guest->file = state_open_file(&host->state, GUEST_FILE, id, O_RDWR | flags);
    if (guest->file < 0)
        return give_up(guest, false);
    uint64_t stored =
        excess_u64((uint64_t)lseek(guest->file, 0, SEEK_END), PAGE_BYTES) / sizeof(uint32_t);
    if (!grow_to(guest, (uint32_t)max_u64(HOLD_BLOCK, stored / HOLD_BLOCK * HOLD_BLOCK)))
        return give_up(guest, flags & O_CREAT);
    return guest;
}

static bool enlist(struct guest *guest)
{
    guest->group = group_get(guest->host, guest->header->group_id, guest->header->terms.sharing);
    if (!guest->group)
        return false;
    TAILQ_INSERT_TAIL(&guest->host->guests, guest, link);
    guest->host->guest_count++;
    return true;
}

struct guest *guest_create(struct host *host, const struct guest_header *header)
{
    uint64_t random[2];
    fill_random(random, sizeof(random));
    struct guest *guest = open_guest(host, random[0] | 1, O_CREAT | O_EXCL);
    if (!guest)
        return NULL;
    *guest->header = (struct guest_header){.group_id = header->group_id,
                                           .pid = header->pid,
                                           .terms = header->terms,
                                           .uid = header->uid,
                                           .limits = header->limits};
    memcpy(guest->header->name, header->name, NAME_ROOM);
    guest->header->password = random[1] | 1;
    return enlist(guest) ? guest : give_up(guest, true);
}

static bool is_evicted_frame(const struct record *record)
{
    return record->is_frame && !record->filled;
}

static void count_hold(struct guest *guest, uint32_t hold, uint32_t record)
{
    struct group *group = guest->group;
    guest->entries[hold] =
        reverse_map_add(&group->reverse_map, &group->notes[record].sharers, guest);
    group->records[record].references++;
    guest->evicted_frames += is_evicted_frame(&group->records[record]);
    guest->hold_count++;
}

static void uncount_hold(struct guest *guest, uint32_t hold, uint32_t record)
{
    struct group *group = guest->group;
    guest->hold_count--;
    reverse_map_remove(&group->reverse_map, &group->notes[record].sharers, guest->entries[hold]);
    group->records[record].references--;
    guest->evicted_frames -= is_evicted_frame(&group->records[record]);
    record_release_if_unused(group, record);
}

struct guest *guest_recover(struct host *host, uint64_t id)
{
    struct guest *guest = open_guest(host, id, 0);
    if (!guest)
        return NULL;
    if (!guest->header->password || !guest_is_alive(guest)) {
        errno = ESRCH;
        return give_up(guest, true);
    }
    if (!enlist(guest))
        return give_up(guest, false);
    pagers_forget(guest);
    for (uint32_t hold = 1; hold < guest->hold_capacity; hold++) {
        uint32_t record = guest->records[hold];
        if (record >= guest->group->capacity) { /* a damaged folder: the page is reported lost */
            export_header_of(guest)->is_damaged = true;
            record = guest->records[hold] = 0;
        }
        if (record == 0)
            continue;
        if (!record_is_taken(guest->group, record))
            record_recover(guest->group, record);
        count_hold(guest, hold, record);
    }
    return guest;
}

struct guest *guest_find(const struct host *host, struct guest_identity identity)
{
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (guest->id == identity.id && guest->header->password == identity.password)
            return guest;
    return NULL;
}

int guest_make_lease(const struct guest *guest)
{
    int lease = state_open_file(&guest->host->state, GUEST_FILE, guest->id, O_RDONLY);
    if (lease >= 0 && flock(lease, LOCK_SH | LOCK_NB) != 0) {
        close(lease);
        return -1;
    }
    return lease;
}

bool guest_is_alive(const struct guest *guest)
{
    return export_must_stay(guest) || flock(guest->file, LOCK_EX | LOCK_NB) != 0;
}

bool guest_is_putting(const struct guest *guest)
{
    for (size_t i = 0; i < STORE_REQUESTS; i++)
        if (guest->tasks[i].stage == TASK_PUTTING)
            return true;
    return false;
}

void guest_remove(struct guest *guest)
{
    struct host *host = guest->host;
    connection_end(guest);
    report_departure(guest);
    state_remove_file(&host->state, GUEST_FILE, guest->id);
    guest->gone = true;
    host->guest_count--;
    TAILQ_REMOVE(&host->guests, guest, link);
    TAILQ_INSERT_TAIL(&host->retired, guest, link);
    if (guest_is_export(guest))
        exports_review(host);
    holds_release_some(guest);
}

void guest_free_if_finished(struct guest *guest)
{
    if (!guest->gone || guest->hold_count > 0 || guest_is_putting(guest))
        return;
    group_put(guest->group);
    guest_detach(guest);
}

void guest_detach(struct guest *guest)
{
    if (guest->gone)
        TAILQ_REMOVE(&guest->host->retired, guest, link);
    else
        TAILQ_REMOVE(&guest->host->guests, guest, link);
    free_guest(guest);
}

bool guest_reserve_holds(struct guest *guest, uint32_t count)
{
    return count <= guest->hold_capacity ||
           grow_to(guest, (count + HOLD_BLOCK - 1) / HOLD_BLOCK * HOLD_BLOCK);
}

const char *guest_grow(struct guest *guest, uint32_t count)
{
    struct host *host = guest->host;
    if (count <= guest->hold_capacity)
        return NULL;
    const char *refusal = quota_check_holds(host, guest->header->uid, count - guest->hold_capacity);
    refusal = refusal ? refusal : quota_check_memory(host, 0);
    return refusal || guest_reserve_holds(guest, count) ? refusal : quota_note_state(host, errno);
}

bool guest_reserve_hold(struct guest *guest, uint32_t hold)
{
    /* An agent numbers its holds densely. */
    return hold < guest->hold_capacity ||
           (hold < 2 * (uint64_t)guest->hold_count + guest->hold_capacity / 4 + HOLD_SLACK &&
            !guest_grow(guest, hold + 1));
}

void guest_bind(struct guest *guest, uint32_t hold, uint32_t record)
{
    uint32_t old = guest->records[hold];
    if (old == record)
        return;
    /* For the next host: the new record comes first, then the one store, and the old goes last. */
    atomic_signal_fence(memory_order_seq_cst);
    guest->records[hold] = record;
    atomic_signal_fence(memory_order_seq_cst);
    if (old)
        uncount_hold(guest, hold, old);
    if (record)
        count_hold(guest, hold, record);
}

void guest_unbind(struct guest *guest, uint32_t hold)
{
    if (guest_record(guest, hold))
        guest_bind(guest, hold, 0);
}

uint64_t guest_claimed_stat(const struct guest *guest, enum statistic which)
{
    if (guest_is_export(guest) && (which == STAT_REMOTE || which == STAT_MANAGED))
        return guest->hold_count * PAGE_BYTES; /* also while it is not running */
    uint64_t value = guest->channel ? stat_get(&guest->channel->stats.values[which]) : 0;
    /* Whatever a guest claims, sums must not overflow. */
    return min_u64(value, which < STAT_COUNTERS ? INT64_MAX >> 8 : 1ULL << 47);
}

uint64_t guest_stat(const struct guest *guest, enum statistic which)
{
    uint64_t claimed = guest_claimed_stat(guest, which);
    if (which == STAT_STALL_NS)
        return max_u64(claimed, guest->checkup.stall_ns);
    if (which == STAT_LOCAL && guest->checkup.distrusted_until_ns)
        return min_u64(claimed, guest->checkup.resident_bytes);
    return claimed;
}

uint64_t guest_local_pages(const struct guest *guest)
{
    if (!guest->channel)
        return guest->header->allowance;
    bool pending = guest->channel->requests[SHARE_REQUEST].phase == PHASE_ANSWERED;
    return excess_u64(guest_stat(guest, STAT_LOCAL) / PAGE_BYTES, pending ? guest->just_shared : 0);
}
