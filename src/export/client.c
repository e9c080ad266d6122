#include "export/client.h"

#include <string.h>

void client_begin(struct client *client, const char *name)
{
    memset(client, 0, offsetof(struct client, pages));
    client->input_start = client->input_end = 0;
    client->name = name;
    handshake_greet(client);
}

void client_end(struct client *client)
{
    blocks_abandon(client, sizeof(*client));
}

struct iovec client_input_room(struct client *client)
{
    size_t length = client->input_end - client->input_start;
    if (client->stage >= STAGE_LEAVING || client->has_sent_all)
        return (struct iovec){0};
    if (client->input_start > 0) {
        memmove(client->input, client->input + client->input_start, length);
        client->input_start = 0;
        client->input_end = length;
    }
    return (struct iovec){client->input + length, sizeof(client->input) - length};
}

void client_advance(struct client *client)
{
    while (client->stage < STAGE_REQUESTS && handshake_step(client))
        continue;
    do
        commands_answer_changes(client);
    while (client->stage == STAGE_REQUESTS && command_step(client));
}

bool client_is_finished(const struct client *client)
{
    /* A write whose data was cut short is never answered. */
    uint64_t unfinished = client->command.is_active && client->command.change
                              ? 1ULL << (client->command.change - client->changes)
                              : 0;
    return client->stage == STAGE_BROKEN ||
           (client->stage == STAGE_LEAVING && client->reply_count == 0 &&
            client->changes_in_use == unfinished);
}
