/* A session is two connections: a writer for puts and drops, then a reader for gets, so that a get
 * never queues behind puts. Any failure ends both. The next writer's hello makes the blade close
 * the old ones, which is why a request that timed out cannot take effect after a later one. */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "store/wire/client.h"

#define FIRST_BACKOFF MILLISECONDS(2)
#define LAST_BACKOFF MILLISECONDS(500)

/* Ticks are counted, not seconds, so that a host that was itself stopped blames nobody. */
#define TIMEOUT_TICKS 8

static void dial(struct lane *lane);

static void fail_all(struct wire_client *client, struct wire_queue *queue)
{
    struct store_request *request;
    while ((request = TAILQ_FIRST(queue))) {
        TAILQ_REMOVE(queue, request, link);
        client_fail(client, request);
    }
}

/* A closed lane keeps a descriptor, so that a host that has run out can still reconnect. */
static void keep_place(struct lane *lane)
{
    if (lane->placeholder < 0)
        lane->placeholder = eventfd(0, EFD_CLOEXEC);
}

static void give_up_place(struct lane *lane)
{
    if (lane->placeholder >= 0)
        close(lane->placeholder);
    lane->placeholder = -1;
}

static void close_lane(struct lane *lane)
{
    if (lane->stream)
        wire_stream_close(lane->stream);
    lane->stream = NULL;
    (lane->client->is_closed ? give_up_place : keep_place)(lane);
    lane->is_welcome = false;
    lane->sent_count = lane->answered_count = lane->received_at_tick = lane->silent_ticks = 0;
    fail_all(lane->client, &lane->sent);
    fail_all(lane->client, &lane->unsent);
}

void session_end(struct wire_client *client)
{
    client->store.status.up = false;
    close_lane(&client->writer);
    close_lane(&client->reader);
    forget_abandon_all(client);
    if (client->remote)
        remote_reset(client->remote);
    arenas_mark_stale(client);
    wire_route_stop_resolving(&client->route);
    loop_stop_timer(client->route.loop, &client->watchdog);
    loop_stop_timer(client->route.loop, &client->retry);
}

/* On both lanes, since the blade reads no more once it has seen either close. */
void session_take_leave(struct wire_client *client)
{
    if (!client->store.status.up || !(client->blade_features & WIRE_KNOWS_LEAVING))
        return;
    struct wire_stream *streams[] = {client->reader.stream, client->writer.stream};
    for (size_t i = 0; i < COUNT_OF(streams); i++) {
        wire_stream_send(streams[i], (struct wire_header){.type = WIRE_LEAVING}, NULL);
        streams[i]->flushes_on_close = true;
    }
}

static void on_next_address(struct timer *timer)
{
    dial(&CONTAINER_OF(timer, struct wire_client, retry)->writer);
}

static void on_retry(struct timer *timer)
{
    session_start(CONTAINER_OF(timer, struct wire_client, retry));
}

static void fail(struct wire_client *client, const char *problem)
{
    bool was_up = client->store.status.up;
    session_end(client);
    snprintf(client->problem, sizeof(client->problem), "%s", problem);
    client->store.status.problem = client->problem;
    if (was_up)
        client_announce(client);
    if (!was_up && wire_route_advance(&client->route)) {
        client->retry.expired = on_next_address;
        loop_start_timer(client->route.loop, &client->retry, 0);
        return;
    }
    client->backoff_ns = min_u64(max_u64(client->backoff_ns * 3 / 2, FIRST_BACKOFF), LAST_BACKOFF);
    client->retry.expired = on_retry;
    loop_start_timer(client->route.loop, &client->retry, client->backoff_ns);
}

/* The blade has answered, and said no: other addresses and quick retries would only hide why. */
static void fail_refused(struct wire_client *client, const char *problem)
{
    client->route.untried = 0;
    client->backoff_ns = LAST_BACKOFF;
    fail(client, problem);
}

static bool is_waiting(const struct lane *lane)
{
    const struct wire_client *client = lane->client;
    if (!lane->stream)
        return false;
    return !lane->is_welcome || !TAILQ_EMPTY(&lane->sent) ||
           (lane == &client->reader && client->remote && remote_is_waiting(client->remote));
}

static bool has_timed_out(struct lane *lane)
{
    if (!is_waiting(lane) || lane->stream->received != lane->received_at_tick)
        lane->silent_ticks = 0;
    else
        lane->silent_ticks++;
    lane->received_at_tick = lane->stream ? lane->stream->received : 0;
    return lane->silent_ticks >= TIMEOUT_TICKS;
}

static void on_watchdog(struct timer *timer)
{
    struct wire_client *client = CONTAINER_OF(timer, struct wire_client, watchdog);
    if (has_timed_out(&client->writer) || has_timed_out(&client->reader))
        fail(client, wire_explain(-ETIMEDOUT));
    else if (is_waiting(&client->writer) || is_waiting(&client->reader))
        session_arm_watchdog(client);
}

void session_arm_watchdog(struct wire_client *client)
{
    client->watchdog.expired = on_watchdog;
    if (!client->watchdog.active)
        loop_start_timer(client->route.loop, &client->watchdog, client->timeout_ns / TIMEOUT_TICKS);
}

static void come_up(struct wire_client *client)
{
    arenas_remove_stale(client);
    client->backoff_ns = 0;
    client->store.status.up = true;
    client->store.status.problem = NULL;
    client->store.status.incarnation = client->welcome.incarnation;
    client->store.status.pool = client->welcome.pool;
    client_note_status(client, &client->welcome.status);
    client_announce(client);
}

static bool take_welcome(struct lane *lane, uint16_t features, const char *body)
{
    struct wire_client *client = lane->client;
    struct wire_welcome welcome;
    memcpy(&welcome, body, sizeof(welcome));
    if (lane->is_welcome || welcome.incarnation == 0)
        return false;
    lane->is_welcome = true;
    lane->stream->max_body = WIRE_MAX_BODY;
    if (lane == &client->reader) {
        come_up(client);
    } else {
        client->welcome = welcome;
        client->blade_features = features;
        dial(&client->reader);
    }
    return true;
}

static bool take_notice(struct wire_client *client, const struct wire_header *header,
                        const char *body)
{
    if (header->type == WIRE_STATUS && header->length == sizeof(struct wire_status)) {
        memcpy(&client->welcome.status, body, header->length);
        if (client->store.status.up)
            client_note_status(client, &client->welcome.status);
        return true;
    }
    uint64_t group;
    if (header->length != sizeof(group) || client->route.uri.transport != WIRE_SHM)
        return false;
    memcpy(&group, body, sizeof(group));
    if (header->type == WIRE_RELEASE) {
        arenas_remove(client, group);
        return true;
    }
    if (header->type != WIRE_ARENA)
        return false;
    int fd = wire_socket_take_fd(client->writer.stream->link);
    if (fd >= 0) /* without it, the group's reads go through the blade */
        arenas_add(client, group, fd);
    return true;
}

static bool take_message(struct lane *lane, const struct wire_header *header, const char *body)
{
    if (header->type == WIRE_RESULTS)
        return lane_take_results(lane, header, body);
    if (header->type == WIRE_WELCOME)
        return header->length == sizeof(struct wire_welcome) &&
               take_welcome(lane, header->count, body);
    return lane == &lane->client->writer && take_notice(lane->client, header, body);
}

static void on_message(void *user, const struct wire_header *header, const char *body)
{
    struct lane *lane = user;
    if (header->type == WIRE_REFUSAL) {
        char problem[WIRE_PROBLEM_BYTES];
        snprintf(problem, sizeof(problem), "refused: %.*s", (int)header->length, body);
        for (char *at = problem; *at; at++)
            if (*at < ' ' || *at > '~')
                *at = '?';
        fail_refused(lane->client, problem);
    } else if (!take_message(lane, header, body)) {
        fail(lane->client, wire_explain(-EPROTO));
    }
}

static void on_ended(void *user, int error)
{
    struct lane *lane = user;
    if (error == -EKEYREJECTED)
        fail_refused(lane->client, wire_explain(error));
    else
        fail(lane->client, wire_explain(error));
}

static void on_writable(void *user)
{
    lane_send_requests(user);
}

static void dial(struct lane *lane)
{
    static const struct wire_handlers handlers = {on_message, on_ended, on_writable};
    struct wire_client *client = lane->client;
    struct wire_hello hello = client->hello;
    hello.role = lane == &client->reader ? WIRE_READER : WIRE_WRITER;
    if (lane == &client->reader)
        hello.session = client->welcome.session;
    give_up_place(lane);
    lane->stream = wire_route_dial(&client->route, hello, &handlers, lane);
    if (lane->stream)
        session_arm_watchdog(client);
    else
        fail(client, wire_explain(-errno));
}

static void on_resolved(void *user, const char *problem)
{
    struct wire_client *client = user;
    if (problem)
        fail(client, problem);
    else
        dial(&client->writer);
}

void session_start(struct wire_client *client)
{
    wire_route_resolve(&client->route, on_resolved, client);
}
