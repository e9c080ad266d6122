/* Replies, and the emulated link that delays them. Pages cross it one after another at its
 * bandwidth, and then take its latency; replies never overtake each other. */
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "blade/server.h"

#define SPIN_NS MICROSECONDS(20) /* a timer cannot keep a shorter wait */

struct delayed_reply {
    STAILQ_ENTRY(delayed_reply) link;
    uint64_t due_ns;
    struct wire_header header;
    char body[];
};

uint64_t link_delay_ns(const struct blade_options *options, uint64_t bytes)
{
    uint64_t rate = options->bytes_per_second;
    return options->latency_ns + (rate ? SECONDS(bytes) / rate : 0);
}

static void free_first(struct connection *connection)
{
    struct delayed_reply *reply = STAILQ_FIRST(&connection->delayed);
    STAILQ_REMOVE_HEAD(&connection->delayed, link);
    connection->stream->delayed_bytes -= sizeof(*reply) + reply->header.length;
    free(reply);
}

static void on_release(struct timer *timer)
{
    struct connection *connection = CONTAINER_OF(timer, struct connection, release);
    uint64_t now = now_ns();
    const struct delayed_reply *reply;
    while ((reply = STAILQ_FIRST(&connection->delayed)) && reply->due_ns <= now) {
        wire_stream_send(connection->stream, reply->header, reply->body);
        free_first(connection);
    }
    if (reply)
        loop_start_timer(connection->server->loop, timer, reply->due_ns - now);
}

static void delay(struct connection *connection, struct wire_header header, uint64_t due_ns)
{
    struct delayed_reply *reply = must_allocate(1, sizeof(*reply) + header.length);
    reply->due_ns = due_ns;
    reply->header = header;
    memcpy(reply->body, wire_stream_begin(connection->stream, header.length), header.length);
    STAILQ_INSERT_TAIL(&connection->delayed, reply, link);
    connection->stream->delayed_bytes += sizeof(*reply) + header.length;
    connection->release.expired = on_release;
    if (!connection->release.active)
        loop_start_timer(connection->server->loop, &connection->release,
                         excess_u64(due_ns, now_ns()));
}

void reply_commit(struct connection *connection, struct wire_header header, uint64_t link_bytes)
{
    const struct blade_options *options = &connection->server->options;
    if (connection->host && (options->latency_ns || options->bytes_per_second)) {
        uint64_t now = now_ns();
        uint64_t due_ns =
            max_u64(now, connection->link_free_ns) + link_delay_ns(options, link_bytes);
        connection->link_free_ns = due_ns - options->latency_ns;
        if (due_ns - now > SPIN_NS || !STAILQ_EMPTY(&connection->delayed)) {
            delay(connection, header, due_ns);
            return;
        }
        while (now_ns() < due_ns)
            continue;
    }
    wire_stream_commit(connection->stream, header);
}

void reply_send(struct connection *connection, struct wire_header header, const void *body)
{
    memcpy(wire_stream_begin(connection->stream, header.length), body, header.length);
    reply_commit(connection, header, 0);
}

void reply_discard_delayed(struct connection *connection)
{
    loop_stop_timer(connection->server->loop, &connection->release);
    while (!STAILQ_EMPTY(&connection->delayed))
        free_first(connection);
}
