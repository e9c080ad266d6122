/* The queue of replies, and the ring of pages that holds their data. */
#include "export/client.h"

static char *take_pages(struct client *client, struct reply *reply, size_t count)
{
    size_t next = client->pages_in_use ? client->next_page : 0;
    bool wraps = next + count > CLIENT_PAGES;
    size_t taken = count + (wraps ? CLIENT_PAGES - next : 0);
    if (client->pages_in_use + taken > CLIENT_PAGES)
        return NULL;
    size_t first = wraps ? 0 : next;
    client->next_page = first + count;
    client->pages_in_use += taken;
    reply->page_count = (uint8_t)taken;
    return client->pages + first * PAGE_BYTES;
}

static struct reply *reply_at(struct client *client, size_t position)
{
    return &client->replies[(client->first_reply + position) % CLIENT_REPLIES];
}

struct reply *reply_add(struct client *client, enum reply_kind kind, size_t page_count)
{
    if (client->reply_count == CLIENT_REPLIES)
        return NULL;
    struct reply *reply = reply_at(client, client->reply_count);
    *reply =
        (struct reply){.kind = (uint8_t)kind, .is_last = true, .cookie = client->command.cookie};
    reply->data = take_pages(client, reply, page_count);
    if (!reply->data)
        return NULL;
    client->reply_count++;
    return reply;
}

static char *put_chunk_header(struct reply *reply, enum nbd_chunk type, size_t length)
{
    char *at = nbd_put(reply->header, 4, NBD_CHUNK_MAGIC);
    at = nbd_put(at, 2, reply->is_last ? NBD_CHUNK_DONE : 0);
    at = nbd_put(at, 2, type);
    at = nbd_put(at, 8, reply->cookie);
    return nbd_put(at, 4, length);
}

/* Returns the header's end. */
static char *put_header(struct reply *reply)
{
    uint32_t error = reply->outcome.error;
    if (reply->kind == REPLY_BARE)
        return reply->header;
    if (reply->kind == REPLY_SIMPLE) {
        char *at = nbd_put(reply->header, 4, NBD_SIMPLE_REPLY_MAGIC);
        return nbd_put(nbd_put(at, 4, error), 8, reply->cookie);
    }
    if (error) /* with a message of no length */
        return nbd_put(nbd_put(put_chunk_header(reply, NBD_CHUNK_ERROR, 6), 4, error), 2, 0);
    if (reply->kind == REPLY_DATA_CHUNK)
        return nbd_put(put_chunk_header(reply, NBD_CHUNK_DATA, 8 + reply->length), 8,
                       reply->offset);
    return nbd_put(put_chunk_header(reply, NBD_CHUNK_BLOCK_STATUS, 4 + reply->length), 4,
                   NBD_ALLOCATION_ID);
}

/* A simple reply in several parts has no way to report an error but to hang up. */
static bool cannot_report_error(const struct reply *reply)
{
    return reply->outcome.error &&
           (reply->kind == REPLY_BARE || (reply->kind == REPLY_SIMPLE && !reply->is_last));
}

static size_t add_piece(struct iovec *piece, char *data, size_t length, size_t *skip)
{
    size_t skipped = min_u64(*skip, length);
    *skip -= skipped;
    *piece = (struct iovec){data + skipped, length - skipped};
    return skipped < length;
}

size_t client_output(struct client *client, struct iovec pieces[2 * CLIENT_REPLIES])
{
    size_t count = 0, skip = client->sent_bytes;
    for (size_t position = 0; position < client->reply_count; position++) {
        struct reply *reply = reply_at(client, position);
        if (reply->outcome.pending || reply == client->command.filling)
            break;
        if (cannot_report_error(reply)) {
            client->stage = position == 0 ? STAGE_BROKEN : client->stage;
            break;
        }
        reply->length = reply->outcome.error ? 0 : reply->length;
        reply->header_length = (uint8_t)(put_header(reply) - reply->header);
        count += add_piece(pieces + count, reply->header, reply->header_length, &skip);
        count += add_piece(pieces + count, reply->data, reply->length, &skip);
    }
    return count;
}

void client_note_sent(struct client *client, size_t length)
{
    client->sent_bytes += length;
    while (client->sent_bytes > 0) {
        const struct reply *reply = reply_at(client, 0);
        size_t whole = reply->header_length + (size_t)reply->length;
        if (client->sent_bytes < whole)
            return;
        client->sent_bytes -= whole;
        client->pages_in_use -= reply->page_count;
        client->first_reply++;
        client->reply_count--;
    }
}
