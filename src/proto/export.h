/* What an export and its host say to each other, and what the host keeps for it.
 *
 * An export is a guest whose block N is hold N + 1. It uses a guest's channel and notes, with two
 * verbs. A fetch is an agent's. A store replaces each hold's record in one step, once the new page
 * is stored, and otherwise leaves it alone. The export maps its guest file read-only, and so sees
 * which record each block has now. It never has two requests for one block under way.
 */
#pragma once

#include "proto/channel.h"
#include "proto/ticket.h"

#define EXPORT_PROTOCOL 1
#define EXPORT_GREETING_MAGIC 0x78626d00U /* its first byte cannot start a JSON request */
#define EXPORT_MAX_BYTES GIB(512)

/* Flags of a store's items. The host answers with `record`, and with these in `flags`. */
enum export_item_flag {
    EXPORT_ITEM_TRIM = 1 << 16,  /* asked: unbind the hold; the item has no data */
    EXPORT_ITEM_FULL = 1 << 17,  /* answered: every blade is up, and none took the page */
    EXPORT_ITEM_LATER = 1 << 18, /* answered: none took it, but one that is away may */
};

/* Set while the host needs no ring. It clears this and then looks for requests; the export asks and
 * then reads this. One sees the other. An export takes no hints, so their counter serves. */
static inline _Atomic uint32_t *export_host_watching(struct channel *channel)
{
    return &channel->hints.read;
}

/* How much of the channel an export uses. */
static inline size_t export_channel_bytes(void)
{
    return offsetof(struct channel, data) + (size_t)SHARE_REQUEST * REQUEST_PAGES * PAGE_BYTES;
}

enum export_greeting_kind {
    EXPORT_OPEN,   /* find the caller's export of this name, or make it; carries the channel */
    EXPORT_REJOIN, /* after a host restart; carries the channel */
    EXPORT_FORGET,
};

struct export_greeting {
    uint32_t magic;
    uint32_t protocol;
    uint32_t kind;
    uint32_t owner; /* forget: the export's user */
    uint64_t size_bytes;
    struct guest_identity identity; /* rejoin */
    char name[NAME_ROOM];
    char group[GROUP_ROOM];
};

enum export_welcome_fd {
    EXPORT_WELCOME_LEASE, /* the guest file, locked for as long as the export keeps it open */
    EXPORT_WELCOME_RECORDS,
    EXPORT_WELCOME_FDS,
};

struct export_welcome {
    uint32_t magic;
    uint32_t protocol;
    char refusal[256];   /* empty if accepted */
    uint32_t is_passing; /* the refusal may not hold in a moment */
    uint32_t swap_risks; /* the host's */
    uint32_t has_local_blade;
    uint32_t unused;
    uint64_t stored_blocks;
    uint64_t reserved_blocks; /* how many the host's tables can take without growing */
    struct guest_identity identity;
};

/* In the first page of the guest file, after the host's own header. The holds follow that page. */
#define EXPORT_HEADER_OFFSET 2048
#define EXPORT_HEADER_VERSION 1

struct export_header {
    uint32_t version; /* written last; 0 in any other guest's file */
    uint32_t owner;
    uint64_t blocks;
    uint32_t is_full;      /* its last write found no room */
    uint32_t is_damaged;   /* a host found holds without records, which would read as zeros */
    uint32_t is_preparing; /* the host is still allocating its tables */
};
