/* A share group: the trust boundary. Its guests can read its records and frames, and no other's. */
#pragma once

#include "base/id_index.h"
#include "host/host.h"
#include "host/reverse_map.h"
#include "host/sightings.h"
#include "proto/channel.h"

#define BLOCK_RECORDS 64U

/* What the host need not remember across a restart. */
struct record_notes {
    uint32_t sharers; /* in the reverse map */
    uint32_t users;   /* transfers under way, which keep the record and its deposit */
    uint8_t life;
    bool leaving : 1;
    bool filling : 1;
    bool is_private : 1; /* never matched with another page */
};

struct block {
    uint64_t taken;
    uint64_t filled;
    uint64_t filled_ns;
};

struct group {
    TAILQ_ENTRY(group) link;
    struct host *host;
    uint64_t id;
    bool sharing;
    size_t users;        /* guests, and evictions under way */
    uint64_t counted_in; /* for quota.c, so that it counts once */
    int records_fd;
    int frames_fd;

    struct record *records; /* these three move when they grow */
    struct record_notes *notes;
    struct block *blocks;
    uint32_t capacity;
    uint32_t record_count;
    uint32_t next_for_store;
    uint32_t next_for_frame;
    uint32_t hand; /* a block */
    uint64_t frame_count;
    uint64_t filled_frame_count;

    struct reverse_map reverse_map;
    struct id_index frames_by_hash;
    struct sightings sightings;
};

/* Finds, reopens or creates it, and counts a user. NULL with errno set on failure. */
struct group *group_get(struct host *host, uint64_t id, bool sharing);
/* Removes it, files and all, with its last user. */
void group_put(struct group *group);
/* Frees it but leaves its files for the next host. */
void group_detach(struct group *group);

/* Makes room for this many records now. */
bool group_reserve(struct group *group, uint64_t records);
/* A blank record, or 0 if there is no room. Those made for frames are consecutive if possible. */
uint32_t record_create(struct group *group, uint64_t checksum, bool for_frame);
/* Counts a record that an earlier host made. */
void record_recover(struct group *group, uint32_t number);
/* Frees it if no hold and no transfer needs it. */
void record_release_if_unused(struct group *group, uint32_t number);
/* For a transfer that had counted itself in `users`. */
void record_end_use(struct group *group, uint32_t number);
void record_set_deposit(struct group *group, uint32_t number, uint32_t deposit);
/* Frees the remote copy of a filled frame, unless it is being read. */
void record_drop_deposit(struct group *group, uint32_t number);
/* Updates where guests can read it themselves. Returns the arena, or 0. */
uint32_t record_refresh_place(struct group *group, uint32_t number);

static inline bool record_is_taken(const struct group *group, uint32_t number)
{
    return number < group->capacity &&
           (group->blocks[number / BLOCK_RECORDS].taken >> number % BLOCK_RECORDS & 1);
}
