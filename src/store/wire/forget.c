/* Having a blade forget another host, over an admin connection beside the session. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "store/wire/client.h"

struct forgetting {
    LIST_ENTRY(forgetting) siblings;
    struct wire_client *client;
    struct store_request *request;
    struct wire_stream *stream;
    struct timer timeout;
};

static void finish(struct forgetting *self, int status)
{
    if (self->stream)
        wire_stream_close(self->stream);
    loop_stop_timer(self->client->route.loop, &self->timeout);
    store_settle(self->request, status);
    client_finish(self->client, self->request);
    LIST_REMOVE(self, siblings);
    free(self);
}

static bool says(const struct wire_header *header, const char *body, const char *words)
{
    return memmem(body, header->length, words, strlen(words)) != NULL;
}

/* Released blades give their reasons only in words. */
static int read_answer(const struct wire_header *header, const char *body)
{
    if (header->type != WIRE_ANSWER)
        return -ENOTCONN;
    return !says(header, body, "\"error\"") || says(header, body, "no host is called") ? 0 : -EBUSY;
}

static void on_message(void *user, const struct wire_header *header, const char *body)
{
    struct forgetting *self = user;
    if (header->type != WIRE_WELCOME) {
        finish(self, read_answer(header, body));
        return;
    }
    char id[17];
    snprintf(id, sizeof(id), "%016" PRIx64, self->request->items[0].key);
    struct wire_header command = {
        .type = WIRE_FORGET, .count = WIRE_FORGET_IF_ABSENT, .length = sizeof(id) - 1};
    wire_stream_send(self->stream, command, id);
}

static void on_ended(void *user, int error)
{
    (void)error;
    finish(user, -ENOTCONN);
}

static void on_timeout(struct timer *timer)
{
    finish(CONTAINER_OF(timer, struct forgetting, timeout), -ENOTCONN);
}

void forget_start(struct wire_client *client, struct store_request *request)
{
    static const struct wire_handlers handlers = {on_message, on_ended, NULL};
    struct forgetting *self = must_allocate(1, sizeof(*self));
    *self =
        (struct forgetting){.client = client, .request = request, .timeout.expired = on_timeout};
    LIST_INSERT_HEAD(&client->forgettings, self, siblings);
    self->stream =
        wire_route_dial(&client->route, (struct wire_hello){.role = WIRE_ADMIN}, &handlers, self);
    loop_start_timer(client->route.loop, &self->timeout, self->stream ? client->timeout_ns : 0);
}

void forget_abandon_all(struct wire_client *client)
{
    for (struct forgetting *self = LIST_FIRST(&client->forgettings), *next; self; self = next) {
        next = LIST_NEXT(self, siblings);
        finish(self, -ENOTCONN);
    }
}
