/* The store interface over a blade session. The owner's callbacks all run from one timer, with the
 * session's state settled, so they may submit or close freely. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "store/wire/client.h"

_Static_assert(STORE_BATCH_PAGES <= WIRE_BATCH_PAGES, "a request is one message");

static struct wire_client *client_of(struct store *store)
{
    return CONTAINER_OF(store, struct wire_client, store);
}

static void call_back_soon(struct wire_client *client)
{
    if (!client->finish.active && !client->is_calling_back)
        loop_start_timer(client->route.loop, &client->finish, 0);
}

void client_finish(struct wire_client *client, struct store_request *request)
{
    TAILQ_INSERT_TAIL(&client->finished, request, link);
    call_back_soon(client);
}

void client_fail(struct wire_client *client, struct store_request *request)
{
    for (uint32_t i = 0; i < request->count; i++) {
        request->items[i].status = -ENOTCONN;
        request->items[i].place = 0;
    }
    client_finish(client, request);
}

void client_announce(struct wire_client *client)
{
    client->has_news = true;
    call_back_soon(client);
}

void client_note_status(struct wire_client *client, const struct wire_status *status)
{
    struct store_status *known = &client->store.status;
    bool is_over = status->used_bytes > status->grant_bytes;
    bool has_room = status->room_bytes >= PAGE_BYTES;
    if (known->grant_bytes != status->grant_bytes ||
        is_over != (known->used_bytes > known->grant_bytes) ||
        has_room != (known->room_bytes >= PAGE_BYTES))
        client_announce(client);
    known->capacity_bytes = status->capacity_bytes;
    known->grant_bytes = status->grant_bytes;
    known->used_bytes = status->used_bytes;
    known->room_bytes = status->room_bytes;
}

static void complete_first(struct wire_client *client)
{
    struct store_request *request = TAILQ_FIRST(&client->finished);
    TAILQ_REMOVE(&client->finished, request, link);
    request->done(request);
}

static void on_finish(struct timer *timer)
{
    struct wire_client *client = CONTAINER_OF(timer, struct wire_client, finish);
    client->is_calling_back = true;
    if (client->has_news) {
        client->has_news = false;
        if (client->store.changed)
            client->store.changed(&client->store);
    }
    /* What the callbacks add waits for the next turn, or a retry could hold the loop for ever. */
    struct store_request *last = TAILQ_LAST(&client->finished, wire_queue);
    for (bool more = last != NULL; more && !client->is_closed;) {
        more = TAILQ_FIRST(&client->finished) != last;
        complete_first(client);
    }
    client->is_calling_back = false;
    if (client->is_closed)
        free(client);
    else if (client->has_news || !TAILQ_EMPTY(&client->finished))
        call_back_soon(client);
}

void lane_enqueue(struct lane *lane, struct store_request *request)
{
    TAILQ_INSERT_TAIL(&lane->unsent, request, link);
    lane_send_requests(lane);
}

/* The kernel shuts a local blade's socket when it dies, and a blade that ends a session or wants
 * its room back says so. Silence is then as good as an answer, for pages that are read directly. */
static bool is_vouched_for(const struct wire_client *client, uint64_t group)
{
    return arenas_find(client, group) >= 0 && wire_socket_is_quiet(client->writer.stream->link);
}

static void wire_submit(struct store *store, struct store_request *request)
{
    struct wire_client *client = client_of(store);
    if (!store->status.up) {
        client_fail(client, request);
        return;
    }
    if (request->verb == STORE_FORGET) {
        forget_start(client, request);
        return;
    }
    if (request->verb == STORE_CHECK && is_vouched_for(client, request->group)) {
        store_settle(request, 0);
        client_finish(client, request);
        return;
    }
    session_arm_watchdog(client);
    if (request->verb == STORE_PUT || request->verb == STORE_DROP)
        lane_enqueue(&client->writer, request);
    else if (request->verb == STORE_CHECK || !client->remote ||
             !remote_get(client->remote, request))
        lane_enqueue(&client->reader, request);
}

static int wire_arena(struct store *store, uint64_t group)
{
    return arenas_find(client_of(store), group);
}

static void wire_close(struct store *store)
{
    struct wire_client *client = client_of(store);
    bool is_nested = client->is_calling_back;
    client->is_calling_back = client->is_closed = true;
    if (store->guests_remain)
        session_take_leave(client);
    session_end(client);
    while (!TAILQ_EMPTY(&client->finished))
        complete_first(client);
    loop_stop_timer(client->route.loop, &client->finish);
    arenas_remove_stale(client);
    free(client->arenas);
    if (client->remote)
        remote_close(client->remote);
    wire_route_close(&client->route);
    if (!is_nested)
        free(client);
}

static void open_lane(struct wire_client *client, struct lane *lane)
{
    lane->client = client;
    lane->placeholder = -1;
    TAILQ_INIT(&lane->unsent);
    TAILQ_INIT(&lane->sent);
}

/* Cuts a long name between characters. */
static void copy_name(char to[WIRE_NAME_BYTES], const char *name)
{
    size_t length = strnlen(name, WIRE_NAME_BYTES - 1);
    while (length > 0 && (name[length] & 0xc0) == 0x80)
        length--;
    snprintf(to, WIRE_NAME_BYTES, "%.*s", (int)length, name);
}

struct store *wire_store_open(const struct store_options *options)
{
    static const struct store_ops ops = {wire_submit, wire_arena, wire_close};
    struct wire_client *client = must_allocate(1, sizeof(*client));
    if (!wire_route_open(&client->route, options->loop, options->uri, options->key_file,
                         options->insecure)) {
        free(client);
        return NULL;
    }
    if (client->route.uri.transport != WIRE_SHM && !options->key_file && !options->insecure)
        log_warning("no key for %s, so pages would travel in the clear: pass --key-file, or "
                    "--insecure on a trusted link",
                    options->uri);
    client->store.ops = &ops;
    client->store.verifies_gets = true;
    client->store.status.problem = "still connecting";
    client->hello = (struct wire_hello){.host_id = options->host_id,
                                        .min_bytes = options->min_bytes,
                                        .max_bytes = options->max_bytes,
                                        .weight = options->weight};
    fill_random(&client->hello.session, sizeof(client->hello.session));
    copy_name(client->hello.name, options->host_name ? options->host_name : "");
    client->timeout_ns = options->timeout_ns ? options->timeout_ns : WIRE_DEFAULT_TIMEOUT;
    client->finish.expired = on_finish;
    TAILQ_INIT(&client->finished);
    open_lane(client, &client->writer);
    open_lane(client, &client->reader);
    if (client->route.uri.transport == WIRE_OFI)
        client->remote = remote_open(client);
    session_start(client);
    return &client->store;
}
