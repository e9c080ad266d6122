/* Each turn takes bytes from the link once, handles every whole message among them, and sends the
 * replies together. So a request costs one system call each way, and a busy peer cannot starve
 * the loop. */
#include "net/stream.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define RECEIVE_BYTES KIB(128)
#define EARLY_BYTES 1024

size_t wire_stream_backlog(const struct wire_stream *stream)
{
    return wire_buffer_length(&stream->out) + wire_buffer_length(&stream->sealed) +
           stream->delayed_bytes;
}

bool wire_stream_is_mid_message(const struct wire_stream *stream)
{
    return !stream->paused && wire_buffer_length(&stream->in) > 0;
}

static bool is_congested(const struct wire_stream *stream)
{
    return stream->is_server && wire_stream_backlog(stream) >= WIRE_BACKLOG_BYTES;
}

static ssize_t pull(void *user, void *data, size_t room)
{
    struct wire_stream *stream = user;
    if (wire_buffer_length(&stream->early) > 0)
        return (ssize_t)wire_buffer_take(&stream->early, data, room);
    if (!stream->may_receive)
        return -EAGAIN;
    stream->may_receive = false;
    ssize_t length = stream->link->ops->receive(stream->link, data, room);
    if (length > 0)
        stream->received += (uint64_t)length;
    return length;
}

/* A blade that cannot begin TLS refuses in the clear. That is the only plain message that a client
 * with a key accepts, and it can send nothing afterwards. */
static ssize_t fall_back_to_refusal(struct wire_stream *stream)
{
    wire_tls_close(stream->tls);
    stream->tls = NULL;
    wire_buffer_clear(&stream->out);
    wire_buffer_clear(&stream->sealed);
    struct wire_header header = {0};
    wire_buffer_take(&stream->early, &header, sizeof(header));
    header.type = WIRE_REFUSAL;
    header.length = (uint32_t)wire_buffer_length(&stream->early);
    wire_buffer_append(&stream->in, &header, sizeof(header));
    wire_buffer_append(&stream->in, wire_buffer_front(&stream->early), header.length);
    wire_buffer_clear(&stream->early);
    return sizeof(header);
}

static ssize_t receive_first_bytes(struct wire_stream *stream)
{
    char *bytes = wire_buffer_reserve(&stream->early, EARLY_BYTES);
    ssize_t length = pull(stream, bytes, EARLY_BYTES);
    if (length <= 0)
        return length;
    stream->early.end += (size_t)length;
    if (stream->is_server && bytes[0] == TLS_FIRST_BYTE) {
        if (!stream->keys)
            return -ENOKEY;
        stream->tls = wire_tls_open(stream->keys, pull, stream, &stream->sealed);
    } else if (stream->tls && bytes[0] == WIRE_REFUSAL) {
        return fall_back_to_refusal(stream);
    }
    return length;
}

static ssize_t receive(struct wire_stream *stream)
{
    if (stream->received == 0)
        return receive_first_bytes(stream);
    size_t room = min_u64(stream->max_body, RECEIVE_BYTES);
    char *bytes = wire_buffer_reserve(&stream->in, room);
    ssize_t length =
        stream->tls ? wire_tls_read(stream->tls, bytes, room) : pull(stream, bytes, room);
    if (length > 0)
        stream->in.end += (size_t)length;
    return length;
}

/* Handles one message. Returns 1, or -EAGAIN if none is whole, or -EMSGSIZE. */
static int deliver(struct wire_stream *stream)
{
    struct wire_header header;
    size_t length = wire_buffer_length(&stream->in);
    if (length < sizeof(header))
        return -EAGAIN;
    const char *front = wire_buffer_front(&stream->in);
    memcpy(&header, front, sizeof(header));
    if (header.length > stream->max_body)
        return -EMSGSIZE;
    if (length - sizeof(header) < header.length)
        return -EAGAIN;
    wire_buffer_consume(&stream->in, sizeof(header) + header.length);
    stream->handlers->message(stream->user, &header, front + sizeof(header));
    return 1;
}

static void end(struct wire_stream *stream, int error)
{
    if (error == 0 || error == -ECONNRESET)
        error = wire_buffer_length(&stream->in) > 0 ? -ENODATA : 0;
    stream->handlers->ended(stream->user, error);
}

static void take_input(struct wire_stream *stream)
{
    while (!stream->closed) {
        stream->paused = is_congested(stream);
        if (stream->paused)
            return;
        ssize_t result = deliver(stream);
        if (result == -EAGAIN)
            result = receive(stream);
        if (result == -EAGAIN)
            return;
        if (result <= 0)
            end(stream, (int)result);
    }
}

static struct wire_buffer *outgoing(struct wire_stream *stream)
{
    return stream->tls ? &stream->sealed : &stream->out;
}

static int seal(struct wire_stream *stream)
{
    size_t length = wire_buffer_length(&stream->out);
    if (!stream->tls || length == 0)
        return 0;
    int error = wire_tls_write(stream->tls, wire_buffer_front(&stream->out), length);
    if (!error)
        wire_buffer_consume(&stream->out, length);
    return error == -EAGAIN ? 0 : error;
}

static int flush(struct wire_stream *stream)
{
    int error = seal(stream); /* even if it failed, there may be an alert to send */
    struct wire_buffer *bytes = outgoing(stream);
    while (wire_buffer_length(bytes) > 0) {
        ssize_t sent = stream->link->ops->send(stream->link, wire_buffer_front(bytes),
                                               wire_buffer_length(bytes));
        if (sent < 0)
            return sent == -EAGAIN ? error : (int)sent;
        wire_buffer_consume(bytes, (size_t)sent);
    }
    return error;
}

static void give_output(struct wire_stream *stream)
{
    if (stream->handlers->writable && wire_stream_backlog(stream) < WIRE_BACKLOG_BYTES)
        stream->handlers->writable(stream->user);
    if (stream->closed)
        return;
    bool was_full = wire_stream_backlog(stream) >= WIRE_BACKLOG_BYTES;
    int error = flush(stream);
    if (error) {
        stream->may_receive = true; /* the peer may have said why it left */
        take_input(stream);
        if (!stream->closed)
            end(stream, error == -EPIPE ? 0 : error);
        return;
    }
    if ((was_full || stream->paused) && wire_stream_backlog(stream) < WIRE_BACKLOG_BYTES)
        loop_start_timer(stream->loop, &stream->soon, 0);
    stream->link->ops->want(stream->link, !stream->paused,
                            wire_buffer_length(outgoing(stream)) > 0);
}

static void destroy(struct wire_stream *stream)
{
    if (stream->tls)
        wire_tls_close(stream->tls);
    wire_buffer_clear(&stream->early);
    wire_buffer_clear(&stream->in);
    wire_buffer_clear(&stream->out);
    wire_buffer_clear(&stream->sealed);
    free(stream);
}

static void take_turn(struct wire_stream *stream, bool link_is_ready)
{
    stream->busy = true;
    stream->may_receive = link_is_ready;
    loop_stop_timer(stream->loop, &stream->soon);
    if (link_is_ready || stream->paused)
        take_input(stream);
    stream->may_receive = false;
    if (!stream->closed)
        give_output(stream);
    stream->busy = false;
    if (stream->closed)
        destroy(stream);
}

static void on_link_ready(void *user)
{
    take_turn(user, true);
}

static void on_soon(struct timer *timer)
{
    take_turn(CONTAINER_OF(timer, struct wire_stream, soon), false);
}

struct wire_stream *wire_stream_open(struct loop *loop, struct wire_link *link, bool is_server,
                                     struct wire_keys *keys, const struct wire_handlers *handlers,
                                     void *user)
{
    struct wire_stream *stream = must_allocate(1, sizeof(*stream));
    *stream = (struct wire_stream){.link = link,
                                   .max_body = WIRE_MAX_GREETING,
                                   .loop = loop,
                                   .keys = keys,
                                   .handlers = handlers,
                                   .user = user,
                                   .soon.expired = on_soon,
                                   .flushes_on_close = is_server,
                                   .is_server = is_server};
    if (keys && !is_server)
        stream->tls = wire_tls_open(keys, pull, stream, &stream->sealed);
    link->ready = on_link_ready;
    link->user = stream;
    link->ops->want(link, true, false);
    return stream;
}

void wire_stream_close(struct wire_stream *stream)
{
    stream->closed = true;
    stream->may_receive = false;
    if (stream->flushes_on_close)
        flush(stream);
    loop_stop_timer(stream->loop, &stream->soon);
    stream->link->ops->close(stream->link);
    if (!stream->busy)
        destroy(stream);
}

void wire_stream_wake(struct wire_stream *stream)
{
    if (!stream->busy && !stream->soon.active)
        loop_start_timer(stream->loop, &stream->soon, 0);
}

char *wire_stream_begin(struct wire_stream *stream, size_t max_length)
{
    return wire_buffer_reserve(&stream->out, sizeof(struct wire_header) + max_length) +
           sizeof(struct wire_header);
}

void wire_stream_commit(struct wire_stream *stream, struct wire_header header)
{
    memcpy(stream->out.bytes + stream->out.end, &header, sizeof(header));
    stream->out.end += sizeof(header) + header.length;
    wire_stream_wake(stream);
}

void wire_stream_send(struct wire_stream *stream, struct wire_header header, const void *body)
{
    char *room = wire_stream_begin(stream, header.length);
    if (header.length > 0)
        memcpy(room, body, header.length);
    wire_stream_commit(stream, header);
}
