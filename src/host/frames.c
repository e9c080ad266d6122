#include "host/frames.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "host/balance.h"
#include "host/export.h"

#define MAX_COMPARISONS 8
#define BLOCKS_CONSIDERED 8
#define MAX_LEAVING (8 * BLOCK_RECORDS)
#define MAX_DROPS 32768
#define REST_NS MILLISECONDS(500)

struct frame_eviction {
    LIST_ENTRY(frame_eviction) link;
    struct group *group;
    struct vault_request request;
    char pages[BLOCK_RECORDS][PAGE_BYTES];
};

uint64_t frame_key(const struct group *group, uint64_t checksum)
{
    uint64_t one_in = group->host->collisions;
    return one_in && checksum % one_in == 0 ? (checksum >> 56) + 1 : checksum;
}

static uint32_t index_hash(const struct group *group, uint64_t checksum)
{
    return id_index_hash(frame_key(group, checksum), 0);
}

static void tell_sharers(struct group *group, uint32_t number, bool evicted)
{
    const struct sharer *entries = group->reverse_map.entries;
    uint32_t first = group->records[number].is_frame ? group->notes[number].sharers : 0;
    for (uint32_t entry = first; entry; entry = entries[entry].next)
        ((struct guest *)entries[entry].guest)->evicted_frames += evicted ? 1 : -1U;
}

void frame_note_filled(struct group *group, uint32_t number)
{
    struct block *block = &group->blocks[number / BLOCK_RECORDS];
    block->filled |= 1ULL << number % BLOCK_RECORDS;
    block->filled_ns = now_ns();
    group->host->filled_frames++;
    tell_sharers(group, number, false);
    group->filled_frame_count += group->records[number].is_frame;
    if (group->sharing && !group->notes[number].is_private)
        id_index_add(&group->frames_by_hash, index_hash(group, group->records[number].checksum),
                     number);
}

static void note_emptied(struct group *group, uint32_t number)
{
    group->blocks[number / BLOCK_RECORDS].filled &= ~(1ULL << number % BLOCK_RECORDS);
    group->host->filled_frames--;
    tell_sharers(group, number, true);
    group->filled_frame_count -= group->records[number].is_frame;
    id_index_remove(&group->frames_by_hash, index_hash(group, group->records[number].checksum),
                    number);
}

bool frame_fill(struct group *group, uint32_t number, const void *page)
{
    if (group->records[number].filled)
        return true;
    int error = file_write_at(group->frames_fd, page, PAGE_BYTES, number * PAGE_BYTES);
    if (error) {
        quota_note_state(group->host, -error);
        return false;
    }
    group->records[number].filled = true;
    frame_note_filled(group, number);
    return true;
}

bool frame_read(const struct group *group, uint32_t number, void *page)
{
    return group->records[number].filled &&
           file_read_at(group->frames_fd, page, PAGE_BYTES, number * PAGE_BYTES) == 0;
}

void frame_discard(struct group *group, uint32_t number)
{
    group->records[number].filled = false;
    note_emptied(group, number);
    file_punch(group->frames_fd, number * PAGE_BYTES, PAGE_BYTES);
}

static bool matches(const struct group *group, uint32_t number, uint64_t checksum, const void *page)
{
    char stored[PAGE_BYTES];
    if (!record_is_taken(group, number) || !group->records[number].filled ||
        group->notes[number].is_private ||
        frame_key(group, group->records[number].checksum) != frame_key(group, checksum))
        return false;
    return !page || (frame_read(group, number, stored) && memcmp(stored, page, PAGE_BYTES) == 0);
}

uint32_t frame_find(const struct group *group, uint64_t checksum, const void *page,
                    uint32_t preferred)
{
    if (group->frames_by_hash.count == 0)
        return 0;
    if (preferred && matches(group, preferred, checksum, page))
        return preferred;
    size_t cursor = 0;
    uint32_t hash = index_hash(group, checksum);
    for (int i = 0; i < MAX_COMPARISONS; i++) {
        uint32_t number = id_index_next(&group->frames_by_hash, hash, &cursor);
        if (number == 0 || matches(group, number, checksum, page))
            return number;
    }
    return 0;
}

/* Moves the hand to the block filled longest ago among the next few. */
static const struct block *next_victims(struct group *group)
{
    uint32_t blocks = group->capacity / BLOCK_RECORDS, start = group->hand;
    const struct block *oldest = NULL;
    for (uint32_t i = 0, seen = 0; i < blocks && seen < BLOCKS_CONSIDERED; i++) {
        const struct block *block = &group->blocks[(start + i) % blocks];
        seen += block->filled != 0;
        if (block->filled && (!oldest || block->filled_ns < oldest->filled_ns))
            oldest = block;
    }
    if (oldest)
        group->hand = (uint32_t)(oldest - group->blocks);
    return oldest;
}

static struct group *oldest_group(struct host *host)
{
    struct group *group, *oldest = NULL;
    TAILQ_FOREACH (group, &host->groups, link) {
        const struct block *block = next_victims(group);
        if (block && (!oldest || block->filled_ns < oldest->blocks[oldest->hand].filled_ns))
            oldest = group;
    }
    return oldest;
}

uint64_t frames_victim_age(struct host *host, uint64_t now)
{
    bool may_evict = host->filled_frames > 0 && now >= host->frames_rest_until_ns;
    const struct group *group = may_evict ? oldest_group(host) : NULL;
    /* A frame serves at least two pages, so it ages at half their pace. */
    return group ? excess_u64(now, group->blocks[group->hand].filled_ns) / 2 + 1 : 0;
}

static bool may_be_mapping(const struct guest *guest, uint32_t number)
{
    if (guest->gone || guest_is_export(guest))
        return false;
    if (!guest->channel)
        return true; /* it has not come back since a restart, so we cannot tell */
    uint64_t hazard = guest->channel->hazard;
    return number - (uint32_t)(hazard >> 32) < (uint32_t)hazard;
}

static bool is_within_reach(const struct group *group, uint32_t number)
{
    const struct sharer *entries = group->reverse_map.entries;
    for (uint32_t entry = group->notes[number].sharers; entry; entry = entries[entry].next)
        if (may_be_mapping(entries[entry].guest, number))
            return true;
    return false;
}

/* The kernel unmaps a punched frame from every sharer. It must not be mapped again behind that. */
static bool withdraw(struct group *group, uint32_t number)
{
    group->records[number].filled = false;
    if (is_within_reach(group, number)) {
        group->records[number].filled = true;
        return false;
    }
    note_emptied(group, number);
    group->host->totals[STAT_EVICTIONS]++;
    return true;
}

static void punch_frames(struct group *group, uint32_t first, uint64_t mask)
{
    for (uint32_t i = 0, run = 0; i <= BLOCK_RECORDS; i++) {
        if (i < BLOCK_RECORDS && (mask >> i & 1) && withdraw(group, first + i)) {
            run++;
        } else if (run > 0) {
            file_punch(group->frames_fd, (first + i - run) * PAGE_BYTES, run * PAGE_BYTES);
            run = 0;
        }
    }
}

static void replace_deposit(struct group *group, uint32_t number, uint32_t deposit)
{
    uint32_t old = group->records[number].deposit;
    record_set_deposit(group, number, deposit);
    if (old && old != deposit)
        vault_drop(group->host->vault, old);
    group->host->totals[STAT_REMOTE_WRITES] += deposit && deposit != old;
}

static void finish_eviction(struct vault_request *request)
{
    struct frame_eviction *eviction = CONTAINER_OF(request, struct frame_eviction, request);
    struct group *group = eviction->group;
    struct host *host = group->host;
    uint64_t stored = 0;
    for (uint32_t i = 0; i < request->count; i++) {
        uint32_t number = (uint32_t)request->pages[i].tag;
        replace_deposit(group, number, request->pages[i].deposit);
        if (request->pages[i].deposit)
            stored |= 1ULL << number % BLOCK_RECORDS;
        else
            host->frames_rest_until_ns = now_ns() + REST_NS;
    }
    punch_frames(group, (uint32_t)request->pages[0].tag / BLOCK_RECORDS * BLOCK_RECORDS, stored);
    for (uint32_t i = 0; i < request->count; i++) {
        uint32_t number = (uint32_t)request->pages[i].tag;
        group->notes[number].leaving = false;
        record_end_use(group, number);
    }
    host->leaving_frames -= request->count;
    LIST_REMOVE(eviction, link);
    free(eviction);
    group_put(group);
    balance_soon(host);
}

static void store_frames(struct group *group, uint32_t first, uint64_t mask)
{
    struct frame_eviction *eviction = must_resize(NULL, 1, sizeof(*eviction));
    struct vault_request *request = &eviction->request;
    eviction->group = group;
    *request = (struct vault_request){
        .group = group->id, .dedup = group->sharing, .done = finish_eviction};
    for (; mask; mask &= mask - 1) {
        uint32_t number = first + (uint32_t)__builtin_ctzll(mask);
        char *page = eviction->pages[request->count];
        if (!frame_read(group, number, page) ||
            page_checksum(page) != group->records[number].checksum)
            log_fatal("a shared frame in %s has been changed from outside",
                      group->host->state.path);
        request->pages[request->count++] =
            (struct vault_page){.data = page,
                                .checksum = group->records[number].checksum,
                                .tag = number,
                                .deposit = group->records[number].deposit};
        request->dedup &= !group->notes[number].is_private;
        group->notes[number].users++;
        group->notes[number].leaving = true;
    }
    group->users++;
    group->host->leaving_frames += request->count;
    LIST_INSERT_HEAD(&group->host->frame_evictions, eviction, link);
    vault_put(group->host->vault, request);
}

/* Returns how many frames of the block under the hand are leaving. Even one that still has its
 * copy goes through the vault, which confirms that copy or writes another. */
static uint64_t evict_block(struct group *group, uint64_t wanted, bool *any_aged)
{
    struct block *block = &group->blocks[group->hand];
    uint32_t first = group->hand * BLOCK_RECORDS;
    uint64_t victims = 0, count = 0;
    for (uint64_t left = block->filled; left && count < wanted; left &= left - 1) {
        uint32_t number = first + (uint32_t)__builtin_ctzll(left);
        struct record_notes *notes = &group->notes[number];
        if (notes->life > 0) {
            notes->life--;
            *any_aged = true;
        } else if (notes->users == 0 && !is_within_reach(group, number) &&
                   balance_take_frame(group, number)) {
            victims |= left & -left;
            count++;
        }
    }
    if (count < wanted) {
        block->filled_ns = now_ns();
        group->hand++;
    }
    if (victims)
        store_frames(group, first, victims);
    return count;
}

void frames_evict(struct host *host, uint64_t wanted)
{
    struct group *group;
    bool any_aged = false;
    for (int visits = 0; wanted > 0 && visits < 256 && host->leaving_frames < MAX_LEAVING &&
                         (group = oldest_group(host));
         visits++)
        wanted -= evict_block(group, wanted, &any_aged);
    if (wanted > 0 && host->leaving_frames == 0 && !any_aged)
        host->frames_rest_until_ns = now_ns() + REST_NS;
}

bool frames_drop_copies(struct host *host)
{
    uint32_t dropped = 0;
    struct group *group;
    TAILQ_FOREACH (group, &host->groups, link) {
        for (uint32_t first = 0; first < group->capacity; first += BLOCK_RECORDS) {
            uint64_t filled = group->blocks[first / BLOCK_RECORDS].filled;
            for (; filled; filled &= filled - 1) {
                uint32_t number = first + (uint32_t)__builtin_ctzll(filled);
                dropped += group->records[number].deposit != 0;
                record_drop_deposit(group, number);
            }
            if (dropped >= MAX_DROPS)
                return true;
        }
    }
    return dropped > 0;
}

void frames_abandon_evictions(struct host *host)
{
    for (struct frame_eviction *next, *eviction = LIST_FIRST(&host->frame_evictions); eviction;
         eviction = next) {
        next = LIST_NEXT(eviction, link);
        free(eviction);
    }
    LIST_INIT(&host->frame_evictions);
}

bool frames_take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page)
{
    struct host *host = CONTAINER_OF(owner, struct host, vault_owner);
    uint32_t number = (uint32_t)tag;
    struct group *group;
    TAILQ_FOREACH (group, &host->groups, link) {
        if (!record_is_taken(group, number) || group->records[number].deposit != deposit)
            continue;
        if (group->notes[number].users > 0 || !frame_fill(group, number, page))
            return false;
        record_drop_deposit(group, number);
        balance_soon(host);
        return true;
    }
    return false;
}
