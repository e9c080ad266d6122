/* The host: one thread, one event loop. */
#pragma once

#include <sys/queue.h>

#include "host/budget.h"
#include "host/pressure.h"
#include "host/state.h"
#include "host/upkeep.h"
#include "host/vault/vault.h"
#include "proto/stats.h"

struct guest;
struct group;
struct caller;

struct listener {
    struct watch watch;
    struct host *host;
    bool is_open_to_all; /* the abstract socket: a ticket is needed */
};

struct balance {
    struct timer timer;
    uint64_t planned_ns;
    uint64_t active_ns;
    uint64_t over_since_ns;
    uint64_t stuck_pages; /* beyond allowances, and not shrinking */
    uint64_t swept_ns;
    uint64_t warned_ns;
    uint64_t peak_pages;
    uint64_t studied_ns;
    bool frame_was_refused;
    uint64_t frames_refused_until_ns[CUT_COUNT];
};

struct host {
    const struct host_options *options; /* the next member, to be read only */
    struct host_options settings;
    json_t *rules; /* owns the text of --allow after a reload */
    struct loop *loop;
    struct state state;
    struct vault *vault;
    struct vault_owner vault_owner;
    struct listener listeners[2];
    char address[48];
    int device; /* /dev/userfaultfd, lent to guests; or -1 */
    bool stopping;

    TAILQ_HEAD(, guest) guests;
    TAILQ_HEAD(, guest) retired; /* gone, but the vault still reads their channels */
    TAILQ_HEAD(, group) groups;
    TAILQ_HEAD(, caller) callers;
    size_t guest_count;
    size_t caller_count;
    uint32_t next_serial;

    uint64_t limit_pages;
    bool is_home; /* so are guests that join */
    struct balance balance;
    struct pressure pressure;
    struct upkeep upkeep;
    uint64_t filled_frames;
    uint64_t leaving_frames;
    uint64_t frames_rest_until_ns;
    LIST_HEAD(, frame_eviction) frame_evictions;
    uint64_t collisions; /* a fault point */

    uint64_t totals[STAT_COUNTERS]; /* of guests that have left, and the host's own */
    uint64_t refused_peers;
    uint64_t full_warned_ns;
    json_t *departed;
    json_t *unmanaged;
};
