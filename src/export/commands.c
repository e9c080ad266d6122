/* NBD's requests. One at a time is cut into blocks for the device, where many are then under way.
 */
#include <errno.h>
#include <string.h>

#include "export/client.h"

#define PART_PAGES 16 /* half of the ring, so that one part leaves while the next is read */
#define EXTENT_BYTES 8

static uint64_t blocks_spanned(uint64_t offset, uint64_t length)
{
    return (offset % PAGE_BYTES + length + PAGE_BYTES - 1) / PAGE_BYTES;
}

static void move_on(struct command *command, uint64_t length)
{
    command->offset += length;
    command->length -= length;
}

/* Up to the end of the next `blocks`, or of the request. */
static uint64_t bytes_within(const struct command *command, uint64_t blocks)
{
    return min_u64(command->length, blocks * PAGE_BYTES - command->offset % PAGE_BYTES);
}

static bool answer_at_once(struct client *client)
{
    struct command *command = &client->command;
    bool has_data = command->type == NBD_CMD_READ || command->type == NBD_CMD_BLOCK_STATUS;
    struct reply *reply =
        reply_add(client, has_data && client->wants_chunks ? REPLY_DATA_CHUNK : REPLY_SIMPLE, 0);
    if (!reply)
        return false;
    reply->outcome.error = command->error;
    command->is_active = false;
    return true;
}

static struct reply *begin_part(struct client *client)
{
    struct command *command = &client->command;
    uint64_t blocks = blocks_spanned(command->offset, command->length);
    bool stays_whole = !client->wants_chunks && blocks <= CLIENT_PAGES;
    enum reply_kind simple_kind = command->has_begun_reply ? REPLY_BARE : REPLY_SIMPLE;
    blocks = stays_whole ? blocks : min_u64(blocks, PART_PAGES);
    struct reply *part =
        reply_add(client, client->wants_chunks ? REPLY_DATA_CHUNK : simple_kind, blocks);
    if (!part)
        return NULL;
    part->data += command->offset % PAGE_BYTES;
    part->offset = command->offset;
    part->length = (uint32_t)bytes_within(command, blocks);
    part->is_last = part->length == command->length;
    command->has_begun_reply = true;
    return part;
}

static bool step_read(struct client *client)
{
    struct command *command = &client->command;
    struct reply *part = command->filling =
        command->filling ? command->filling : begin_part(client);
    if (!part)
        return false;
    uint64_t done = command->offset - part->offset;
    size_t count = blocks_read(command->offset / PAGE_BYTES,
                               blocks_spanned(command->offset, part->length - done),
                               part->data + done - command->offset % PAGE_BYTES, &part->outcome);
    if (count == 0)
        return false;
    move_on(command, bytes_within(command, count));
    if (command->offset == part->offset + part->length)
        command->filling = NULL;
    command->is_active = command->length > 0;
    return true;
}

static bool step_status(struct client *client)
{
    struct command *command = &client->command;
    struct reply *reply = reply_add(client, REPLY_STATUS_CHUNK, 1);
    if (!reply)
        return false;
    size_t room = command->flags & NBD_CMD_REQ_ONE ? EXTENT_BYTES : PAGE_BYTES;
    for (; command->length > 0 && reply->length < room; reply->length += EXTENT_BYTES) {
        bool are_holes;
        uint64_t blocks =
            blocks_alike(command->offset / PAGE_BYTES,
                         blocks_spanned(command->offset, command->length), &are_holes);
        uint64_t length = bytes_within(command, blocks);
        nbd_put(nbd_put(reply->data + reply->length, 4, length), 4,
                are_holes ? NBD_STATE_HOLE_AND_ZERO : 0);
        move_on(command, length);
    }
    command->is_active = false;
    return true;
}

/* Reads the block, changes a part and writes it back; and starts again if anybody else wrote it in
 * between. `data` NULL is zeros. Returns whether it is done. */
static bool patch_block(struct client *client, const char *data, size_t length)
{
    struct patch *patch = &client->patch;
    struct outcome *outcome = &client->command.change->outcome;
    uint64_t block = client->command.offset / PAGE_BYTES;
    if (!patch->is_asked ||
        (!patch->outcome.pending && patch->generation != blocks_generation(block))) {
        patch->outcome = (struct outcome){0};
        patch->generation = blocks_generation(block);
        patch->is_asked = blocks_read(block, 1, patch->page, &patch->outcome) > 0;
    }
    if (!patch->is_asked || patch->outcome.pending)
        return false;
    char *part = patch->page + client->command.offset % PAGE_BYTES;
    if (data)
        memcpy(part, data, length);
    else
        memset(part, 0, length);
    if (patch->outcome.error)
        outcome->error = patch->outcome.error;
    else if (!blocks_write(block, patch->page, outcome))
        return false;
    patch->is_asked = false;
    return true;
}

static bool change_block(struct client *client, const char *data, size_t length)
{
    struct command *command = &client->command;
    if (length < PAGE_BYTES)
        return patch_block(client, data, length);
    return blocks_write(command->offset / PAGE_BYTES, data, &command->change->outcome);
}

static bool step_write(struct client *client)
{
    struct command *command = &client->command;
    size_t length = bytes_within(command, 1);
    const char *data = client_peek(client, length);
    if (!data)
        return false;
    /* The rest of a write that has failed is read and dropped. A patch under way must end first. */
    bool is_dropped = command->change->outcome.error && !client->patch.is_asked;
    if (!is_dropped && !change_block(client, data, length))
        return false;
    client->input_start += length;
    move_on(command, length);
    return true;
}

static bool step_zero(struct client *client)
{
    struct command *command = &client->command;
    bool are_holes;
    uint64_t first = command->offset / PAGE_BYTES;
    blocks_alike(first, 1, &are_holes);
    if (are_holes && !client->patch.is_asked) {
        uint64_t most = blocks_spanned(command->offset, command->length);
        move_on(command, bytes_within(command, blocks_alike(first, most, &are_holes)));
        return true;
    }
    size_t length = bytes_within(command, 1);
    if (!change_block(client, NULL, length))
        return false;
    move_on(command, length);
    return true;
}

static bool step_change(struct client *client)
{
    struct command *command = &client->command;
    if (!command->change) {
        if (client->changes_in_use == UINT64_MAX)
            return false;
        int index = __builtin_ctzll(~client->changes_in_use);
        client->changes_in_use |= 1ULL << index;
        command->change = &client->changes[index];
        /* It counts as pending until its last block has been handed over. */
        *command->change = (struct change){command->cookie, {1, command->error}};
    }
    while (command->length > 0)
        if (!(command->type == NBD_CMD_WRITE ? step_write(client) : step_zero(client)))
            return false;
    command->change->outcome.pending--;
    command->is_active = false;
    return true;
}

void commands_answer_changes(struct client *client)
{
    const struct command *command = &client->command;
    if (command->is_active && command->has_begun_reply && !client->wants_chunks)
        return; /* nothing may come between the parts of a simple reply */
    for (uint64_t left = client->changes_in_use; left; left &= left - 1) {
        int index = __builtin_ctzll(left);
        const struct change *change = &client->changes[index];
        struct reply *reply = change->outcome.pending ? NULL : reply_add(client, REPLY_SIMPLE, 0);
        if (!reply)
            continue;
        reply->cookie = change->cookie;
        reply->outcome = change->outcome;
        client->changes_in_use &= ~(1ULL << index);
    }
}

static uint32_t check(const struct client *client)
{
    static const uint16_t allowed_flags[] = {
        [NBD_CMD_READ] = NBD_CMD_FUA,
        [NBD_CMD_WRITE] = NBD_CMD_FUA,
        [NBD_CMD_FLUSH] = NBD_CMD_FUA,
        [NBD_CMD_TRIM] = NBD_CMD_FUA,
        [NBD_CMD_WRITE_ZEROES] = NBD_CMD_FUA | NBD_CMD_NO_HOLE | NBD_CMD_FAST_ZERO,
        [NBD_CMD_BLOCK_STATUS] = NBD_CMD_FUA | NBD_CMD_REQ_ONE,
    };
    const struct command *command = &client->command;
    uint16_t type = command->type;
    uint64_t size = blocks_count() * PAGE_BYTES;
    if (type >= COUNT_OF(allowed_flags) || !allowed_flags[type] ||
        command->flags & ~allowed_flags[type])
        return EINVAL;
    if (type == NBD_CMD_FLUSH)
        return command->offset || command->length ? EINVAL : 0;
    if (command->length == 0 || (type == NBD_CMD_READ && command->length > NBD_MAX_PAYLOAD) ||
        (type == NBD_CMD_BLOCK_STATUS && !client->wants_allocation))
        return EINVAL;
    if (command->offset > size || command->length > size - command->offset)
        return type == NBD_CMD_WRITE || type == NBD_CMD_WRITE_ZEROES ? ENOSPC : EINVAL;
    return 0;
}

static bool take_request(struct client *client)
{
    const char *request = client_peek(client, NBD_REQUEST_BYTES);
    if (!request)
        return false;
    client->input_start += NBD_REQUEST_BYTES;
    struct command *command = &client->command;
    *command = (struct command){.flags = (uint16_t)nbd_get(request + 4, 2),
                                .type = (uint16_t)nbd_get(request + 6, 2),
                                .cookie = nbd_get(request + 8, 8),
                                .offset = nbd_get(request + 16, 8),
                                .length = nbd_get(request + 24, 4)};
    command->error = check(client);
    if (nbd_get(request, 4) != NBD_REQUEST_MAGIC || command->type == NBD_CMD_DISC ||
        (command->type == NBD_CMD_WRITE && command->length > NBD_MAX_PAYLOAD))
        client->stage = STAGE_LEAVING;
    else
        command->is_active = true;
    return true;
}

bool command_step(struct client *client)
{
    const struct command *command = &client->command;
    if (!command->is_active)
        return take_request(client);
    if (command->type == NBD_CMD_WRITE)
        return step_change(client);
    if (command->error || command->type == NBD_CMD_FLUSH)
        return answer_at_once(client);
    if (command->type == NBD_CMD_READ)
        return step_read(client);
    return command->type == NBD_CMD_BLOCK_STATUS ? step_status(client) : step_change(client);
}
