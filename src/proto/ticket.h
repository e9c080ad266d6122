/* How a process becomes a guest. `run` asks the host for a ticket and puts it in the environment.
 * Each descendant that grows large shows it, even after dropping privileges. */
#pragma once

#include "base/util.h"

#define GUEST_PROTOCOL 1
#define GREETING_MAGIC 0x6c626d00U /* its first byte cannot start a JSON request */
#define TICKET_VARIABLE "MEMBLADE_TICKET"
#define NAME_ROOM 128
#define GROUP_ROOM 64
#define SECRET_BYTES 32

struct ticket {
    struct ticket_terms {
        uint64_t min_bytes;
        uint64_t max_bytes;
        uint64_t group_scope; /* groups of one name differ if this does */
        uint32_t sharing;
        uint32_t host_uid;
        char group[GROUP_ROOM];
        char name[NAME_ROOM];
    } terms;
    uint8_t seal[SECRET_BYTES]; /* an HMAC of the terms; for a private host, its secret */
    char address[48];           /* abstract, so chroot does not hide it; then the annex */
    char path[112];             /* for guests in another network namespace; may be empty */
};

#define TICKET_TEXT_ROOM (2 * sizeof(struct ticket) + 1)

void ticket_to_text(const struct ticket *ticket, char text[TICKET_TEXT_ROOM]);
bool ticket_from_text(const char *text, struct ticket *ticket);

enum greeting_kind {
    GREETING_ADMIT,     /* from `run`: seal these terms */
    GREETING_JOIN,      /* carries the channel */
    GREETING_REJOIN,    /* carries the channel: after a host restart, or in a forked child */
    GREETING_CLONE,     /* before a fork: copy my holds for the child */
    GREETING_UNMANAGED, /* a process runs without us, and this is why */
};

struct guest_identity {
    uint64_t id;
    uint64_t password;
};

struct greeting {
    uint32_t magic;
    uint32_t protocol;
    uint32_t kind;
    uint32_t unused;
    struct guest_identity identity;
    struct ticket ticket;
    char name[NAME_ROOM];
    char reason[NAME_ROOM];
};

enum welcome_fd {
    WELCOME_LEASE,
    WELCOME_RECORDS,
    WELCOME_FRAMES,
    WELCOME_DEVICE
};

/* The guest maps its lease, a locked file. The lock ends with its address space, which tells
 * any host, also a later one, that the guest's pages may go. */
struct welcome {
    uint32_t magic;
    uint32_t protocol;
    char refusal[256]; /* empty if accepted */
    uint32_t policy;
    uint32_t unused;
    struct guest_identity identity;
    struct ticket ticket;
};

/* After the welcome, either side sends only these. */
enum note_kind {
    NOTE_DOORBELL,
    NOTE_USERFAULTFD, /* to the host, which keeps it open so that no dying thread reads zeros */
    NOTE_ARENA,       /* to the agent; without a descriptor, the arena is withdrawn */
    /* With HOST_MAKES_CONNECTIONS, for a guest in a jail. To the host: one end of a SOCK_SEQPACKET
     * pair. Back through that pair: the descriptors of enum connect_fd. */
    NOTE_CONNECT,
};

enum connect_fd {
    CONNECT_SOCKET, /* as if just connected to the host: greet it within 10 s, or close it */
    CONNECT_SPARE,  /* unconnected, in the host's network namespace; may be missing */
};

struct note {
    uint32_t kind;
    uint32_t arena;
};

#define GUEST_ARENAS 16
