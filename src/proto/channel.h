/* The memory that a guest's agent shares with the host.
 *
 * The agent creates it, so it outlives a host: a new host finds the unanswered requests and does
 * them again. The host trusts none of it and copies each value out before checking it.
 *
 * A record is one page's content, kept by the host in a frame, on a blade, or both. A hold is one
 * guest page's reference to a record. The agent numbers holds and the host binds them.
 */
#pragma once

#include <stdatomic.h>

#include "base/page.h"
#include "proto/condition.h"
#include "proto/dead_holds.h"
#include "proto/stats.h"

#define RECORD_LIMIT (1U << 28)
#define RECORD_LOST UINT32_MAX /* in an answer: no copy is left */
#define RECORD_TWIN UINT32_MAX /* in an offer's answer: no frame yet, but another page is alike */

/* A group's table of these is mapped read-only by its guests. Record N's frame is page N of the
 * group's frame file. */
struct record {
    uint64_t checksum;
    _Atomic uint64_t place; /* with `arena`, a hint: readers verify what they find */
    _Atomic uint32_t arena;
    _Atomic uint16_t filled; /* the frame holds the content */
    uint16_t is_frame;       /* made for sharing, wherever the content is now */
    uint32_t deposit;
    _Atomic uint32_t references;
};

#define REQUEST_PAGES 64
#define SHARE_PAGES 512
#define STORE_REQUESTS 4
#define READ_REQUESTS 8
#define SHARE_REQUEST (STORE_REQUESTS + READ_REQUESTS) /* the index of the one large request */
#define CHANNEL_REQUESTS (SHARE_REQUEST + 1)

enum verb {
    VERB_STORE, /* bind each hold to a record of its page */
    VERB_FETCH, /* copy out each hold's content */
    VERB_FILL,  /* put each hold's content in its frame */
    VERB_OFFER, /* the data is a struct offer: which of these hashes are known? */
    VERB_SHARE, /* bind each hold to a frame with the same bytes */
    VERB_COUNT,
};

enum phase {
    PHASE_IDLE,
    PHASE_ASKED,
    PHASE_ANSWERED
};

enum item_flag {
    ITEM_MAY_CREATE = 1 << 0, /* share: make a frame if there is none */
    /* Store, with HOST_KEEPS_RECORDS: the hold's record has these very bytes. The host writes them
     * only if it cannot confirm that the stored copy is still there. */
    ITEM_UNCHANGED = 1 << 1,
    /* Store, and alike in all items of a request. */
    ITEM_INHERITED = 1 << 2, /* a fork's relatives have these too: store them once, in any group */
    ITEM_PRIVATE = 1 << 3,   /* never match these with a frame or with another stored page */
    ITEM_MAY_BE_PUT_OFF = 1 << 4, /* fetch and fill, on the first item */
    /* Bits 16 and up are those of proto/export.h. */
};

struct request_item {
    uint32_t hold;
    uint32_t flags;
    uint32_t record; /* the answer; 0 if refused */
};

struct request {
    _Atomic uint32_t phase;
    uint32_t verb;
    uint32_t count;
    uint32_t remote_reads; /* in a fill's answer: how many came from a blade */
    struct request_item items[SHARE_PAGES];
};

struct offer {
    uint64_t first_page;
    uint64_t hashes[SHARE_PAGES]; /* 0: not offered */
    uint32_t answers[SHARE_PAGES];
};

enum host_feature {
    HOST_KEEPS_RECORDS = 1 << 0,
    HOST_KEEPS_PAGES_PRIVATE = 1 << 1,
    HOST_MAKES_CONNECTIONS = 1 << 2,
    /* When all of a guest's read requests have been stuck for a while, the host answers those that
     * have ITEM_MAY_BE_PUT_OFF with record 0. The guest asks again after its other faults. */
    HOST_PUTS_OFF_READS = 1 << 3,
    HOST_RAISED_PRIORITY = 1 << 4, /* of the pager, which must then not spin */
};

/* Set by the host. Sizes are in pages. */
struct terms {
    _Atomic uint64_t allowance;
    _Atomic uint64_t spare;       /* what the guest could still be given without any eviction */
    _Atomic uint32_t keep_copies; /* a fetched page may keep its record */
    _Atomic uint32_t scan_ppm;    /* this guest's part of a core for scanning */
    _Atomic uint32_t features;    /* the agent clears this before it greets a host */
    _Atomic uint32_t come_home;   /* fetch every remote page, and evict none; cleared likewise */
};

/* How far a guest evicts ahead of need. */
static inline uint64_t reserve_pages(uint64_t allowance)
{
    return min_u64(min_u64(allowance / 8, 64 + allowance / 128), 384);
}

/* Runs for which a frame has just been made from another guest's pages. */
#define HINT_COUNT 1024
struct hints {
    _Atomic uint32_t written;
    _Atomic uint32_t read;
    struct hint {
        uint64_t first_page;
        uint64_t count;
    } ring[HINT_COUNT];
};

struct channel {
    _Alignas(64) struct terms terms;
    /* Frames being mapped right now: first record << 32 | count. The agent sets this and then
     * reads `filled`; the host clears `filled` and then reads this. One sees the other. */
    _Alignas(64) _Atomic uint64_t hazard;
    _Atomic uint64_t victim_ns;   /* since when the next victim has been local */
    _Atomic uint32_t out_of_room; /* a fault is waiting for a larger allowance */
    /* Answers need no ring. The agent clears this and then looks for answers; the host answers and
     * then reads this. One sees the other. */
    _Atomic uint32_t watching;
    struct stats stats;
    struct hints hints;
    struct request requests[CHANNEL_REQUESTS];
    struct condition condition; /* in what was padding, so an older agent leaves it all 0 */
    _Alignas(4096) char data[SHARE_REQUEST * REQUEST_PAGES + SHARE_PAGES][PAGE_BYTES];
    struct dead_holds dead;
};

static inline char *channel_data(struct channel *channel, size_t request, size_t item)
{
    return channel->data[request * REQUEST_PAGES + item];
}

static inline void channel_answer(struct channel *channel, size_t request)
{
    /* The agent must see the answers and data first, and `watching` is read after. */
    atomic_store(&channel->requests[request].phase, PHASE_ANSWERED);
}

/* Copies out request `index` and checks the copy. Returns 1, 0 if nothing is asked there, or
 * -EPROTO. After 1, the verb suits the index, the count fits its data, and each hold is in range.
 */
int channel_take_request(const struct channel *channel, size_t index, struct request *copy);
