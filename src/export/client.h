/* One NBD connection, as bytes in and bytes out. It makes no system call.
 *
 * Its buffers are fixed, and requests of any length stream through them. It hands the device only
 * whole blocks, and reads only into room that it has set aside. So a client that stalls, or does
 * not read its replies, holds nothing that another needs.
 */
#pragma once

#include <sys/uio.h>

#include "export/blocks.h"
#include "export/nbd.h"

#define CLIENT_INPUT_BYTES (8 * (NBD_REQUEST_BYTES + PAGE_BYTES))
/* Enough for 128 KiB at any offset, the kernel's longest read. A simple reply cannot report an
 * error once it has begun, so such a read must be whole before any of it is sent. */
#define CLIENT_PAGES 33
#define CLIENT_REPLIES 64
#define CLIENT_CHANGES 64

enum client_stage {
    STAGE_FLAGS,
    STAGE_OPTIONS,
    STAGE_REQUESTS,
    STAGE_LEAVING, /* takes no more input, and finishes what it has */
    STAGE_BROKEN,
};

enum reply_kind {
    REPLY_BARE, /* data with no header: the handshake, or more of a simple reply */
    REPLY_SIMPLE,
    REPLY_DATA_CHUNK,
    REPLY_STATUS_CHUNK,
};

/* Replies leave in the order in which they were queued, each once its outcome is known. */
struct reply {
    struct outcome outcome;
    uint8_t kind;
    bool is_last; /* of its request */
    uint8_t header_length;
    uint8_t page_count; /* of the ring, to free afterwards */
    uint32_t length;
    char *data;
    uint64_t cookie;
    uint64_t offset;
    char header[28];
};

/* A write, trim or write-zeroes that the device is working on. */
struct change {
    uint64_t cookie;
    struct outcome outcome;
};

/* The request that is being handed to the device. `offset` and `length` are what is left of it. */
struct command {
    bool is_active;
    bool has_begun_reply;
    uint16_t type;
    uint16_t flags;
    uint64_t cookie;
    uint64_t offset;
    uint64_t length;
    uint32_t error;
    struct change *change;
    struct reply *filling; /* a read's latest part, while blocks of it are still to be asked for */
};

/* The old content of a block of which only a part is written. */
struct patch {
    bool is_asked;
    uint32_t generation;
    struct outcome outcome;
    char page[PAGE_BYTES];
};

struct client {
    const char *name; /* the export's */
    enum client_stage stage;
    bool wants_no_zeroes;
    bool wants_chunks;
    bool wants_allocation;
    bool has_sent_all; /* set by the owner at the end of the input */
    struct command command;
    struct patch patch;

    uint64_t changes_in_use; /* a bit for each */
    struct change changes[CLIENT_CHANGES];

    size_t first_reply;
    size_t reply_count;
    size_t sent_bytes; /* of the first reply */
    struct reply replies[CLIENT_REPLIES];
    size_t next_page;
    size_t pages_in_use;
    char pages[CLIENT_PAGES * PAGE_BYTES];

    size_t input_start;
    size_t input_end;
    char input[CLIENT_INPUT_BYTES];
};

/* client.c */
void client_begin(struct client *client, const char *name);
void client_end(struct client *client);
/* Where more input can go. Put it there and add its length to `input_end`. */
struct iovec client_input_room(struct client *client);
/* Does all that the input, the device and the room for replies allow. */
void client_advance(struct client *client);
bool client_is_finished(const struct client *client);

/* replies.c. Fills in what can be sent now, and returns how many pieces that is. */
size_t client_output(struct client *client, struct iovec pieces[2 * CLIENT_REPLIES]);
void client_note_sent(struct client *client, size_t length);
/* Queues a reply with this many adjacent pages at `data`, or returns NULL until there is room. */
struct reply *reply_add(struct client *client, enum reply_kind kind, size_t page_count);

/* handshake.c and commands.c. Each takes one step, and returns whether it could. */
void handshake_greet(struct client *client);
bool handshake_step(struct client *client);
bool command_step(struct client *client);
void commands_answer_changes(struct client *client);

/* The next `length` bytes of input, which stay there; or NULL. */
static inline const char *client_peek(struct client *client, size_t length)
{
    if (client->input_end - client->input_start >= length)
        return client->input + client->input_start;
    if (client->has_sent_all)
        client->stage = STAGE_LEAVING;
    return NULL;
}
