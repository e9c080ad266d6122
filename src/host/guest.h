/* A guest process, from joining until its address space is gone. It need not be connected. */
#pragma once

#include "host/group.h"
#include "host/limits.h"
#include "host/sizing.h"

/* The first page of a guest's file. The record of each hold follows. */
struct guest_header {
    uint64_t password; /* written last: 0 means that the file was never finished */
    uint64_t group_id;
    uint64_t allowance;
    int64_t pid;
    struct ticket_terms terms;
    char name[NAME_ROOM];
    /* The rest is 0 in a file that the first release made. */
    uint32_t uid; /* of the process, when it joined */
    uint32_t unused;
    pid_t pager_threads[PAGER_THREADS]; /* which a killed host may have left raised */
    struct guest_limits limits;
};

/* The host's side of one of the channel's requests. */
struct task {
    struct guest *guest;
    size_t index;
    enum {
        TASK_IDLE,
        TASK_PUTTING,
        TASK_GETTING,
        TASK_WAITING
    } stage;
    enum verb verb;
    uint32_t count;
    struct request_item items[REQUEST_PAGES];
    uint8_t item_of_page[REQUEST_PAGES];
    uint32_t old_records[REQUEST_PAGES]; /* by page: what a store hopes to keep, or 0 */
    struct vault_request transfer;

    uint64_t started_ns;
    uint32_t remote_reads;
    char *buffer;          /* a fill's pages */
    struct timer patience; /* with read-ahead */
};

struct checkup {
    uint64_t lost_pages;
    uint64_t stall_ns; /* the most that has been seen, with waits that were under way */
    unsigned doubts;
    uint64_t distrusted_until_ns; /* until then `resident_bytes` bounds its claim; or 0 */
    uint64_t resident_bytes;
};

struct guest {
    TAILQ_ENTRY(guest) link;
    struct host *host;
    struct group *group;
    uint64_t id;
    uint32_t serial;     /* for sightings */
    uint64_t created_ns; /* or taken back */
    bool gone;

    int file;
    struct guest_header *header; /* moves when the holds grow */
    uint32_t *records;           /* by hold */
    uint32_t *entries;           /* by hold, in the reverse map */
    uint32_t hold_capacity;
    uint32_t hold_count;
    uint32_t evicted_frames; /* holds on shared frames that are on a blade */
    uint32_t next_dead_block;
    uint32_t released_up_to; /* once it has gone */
    bool is_collecting;

    struct watch socket;
    struct channel *channel; /* NULL until it has joined this host */
    bool is_neighbour;       /* as its caller was */
    int userfaultfd;
    uint64_t disconnected_ns;
    uint32_t arenas[GUEST_ARENAS];
    struct task tasks[SHARE_REQUEST];
    struct timer crowded; /* since all its reads have been busy */
    uint64_t faults_seen;
    uint64_t resident_seen;
    uint64_t complied_ns; /* when it was last within its allowance, or shrinking */
    uint64_t just_shared; /* pages in the share request that was last answered */
    uint64_t lost_warned_ns;
    struct checkup checkup;
    struct pager_watch pager;
    struct guest_sizing sizing;
};

/* These return NULL with errno set on failure. */
struct guest *guest_create(struct host *host, const struct guest_header *header);
struct guest *guest_recover(struct host *host, uint64_t id);
struct guest *guest_find(const struct host *host, struct guest_identity identity);

/* A locked, read-only descriptor of its file. */
int guest_make_lease(const struct guest *guest);
bool guest_is_alive(const struct guest *guest);
/* Starts to release all that it holds. */
void guest_remove(struct guest *guest);
void guest_free_if_finished(struct guest *guest);
/* Frees it but leaves its file for the next host. */
void guest_detach(struct guest *guest);
bool guest_is_putting(const struct guest *guest);

/* False if the hold's number is unreasonable, or there is no room for it. */
bool guest_reserve_hold(struct guest *guest, uint32_t hold);
/* Makes room for every hold below `count`. */
bool guest_reserve_holds(struct guest *guest, uint32_t count);
/* The same, within the quotas. Returns NULL, or a refusal for people. */
const char *guest_grow(struct guest *guest, uint32_t count);
void guest_bind(struct guest *guest, uint32_t hold, uint32_t record);
void guest_unbind(struct guest *guest, uint32_t hold);
/* Unbinds the holds that the agent has marked dead: some now, and the rest soon. In holds.c. */
void guest_collect(struct guest *guest, bool thorough);

/* What its agent says, within bounds; and that with the checkup's corrections. */
uint64_t guest_claimed_stat(const struct guest *guest, enum statistic which);
uint64_t guest_stat(const struct guest *guest, enum statistic which);
uint64_t guest_local_pages(const struct guest *guest);

static inline uint32_t guest_record(const struct guest *guest, uint32_t hold)
{
    return hold < guest->hold_capacity ? guest->records[hold] : 0;
}

static inline char *task_data(const struct task *task, uint32_t item)
{
    return channel_data(task->guest->channel, task->index, item);
}

static inline void task_begin_transfer(struct task *task, void (*done)(struct vault_request *))
{
    task->transfer.group = task->guest->group->id;
    task->transfer.count = 0;
    task->transfer.done = done;
}

static inline void task_add_page(struct task *task, uint32_t item, struct vault_page page)
{
    task->item_of_page[task->transfer.count] = (uint8_t)item;
    task->transfer.pages[task->transfer.count++] = page;
}
