/* A byte stream over a fabric's messages. A message is sent only on a credit, which stands for a
 * receive buffer that the peer has posted, so no provider ever has to retry or drop one. Credits
 * return with data, or by themselves once half are owed: at most two such messages can be under
 * way, and two buffers are kept for them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "net/fabric_parts.h"

#define HEADER_BYTES offsetof(struct fabric_packet, payload)

/* A fabric notices a dead peer only when something is sent to it. */
#define HEARTBEAT SECONDS(10)

void fabric_link_wake(struct fabric_link *link)
{
    if (!link->is_busy && !link->soon.active)
        loop_start_timer(link->loop, &link->soon, 0);
}

static void fail(struct fabric_link *link, ssize_t result)
{
    if (!link->error && result < 0)
        link->error = result == -FI_ECANCELED ? -ECONNRESET : fabric_errno(result);
}

static void post_receive(struct fabric_link *link, struct fabric_message *message)
{
    message->operation = (struct fabric_operation){.kind = FABRIC_RECEIVE, .owner = message};
    if (!link->error)
        fail(link, fi_recv(link->endpoint, &message->frame, sizeof(message->frame),
                           fi_mr_desc(link->registration), 0, &message->operation));
}

static bool can_post(const struct fabric_link *link)
{
    return link->is_connected && !link->error && !STAILQ_EMPTY(&link->idle);
}

static bool can_send(const struct fabric_link *link)
{
    return can_post(link) && link->credits > 0;
}

static void post_send(struct fabric_link *link, bool is_data, const void *data, size_t length)
{
    struct fabric_message *message = STAILQ_FIRST(&link->idle);
    STAILQ_REMOVE_HEAD(&link->idle, link);
    message->operation = (struct fabric_operation){.kind = FABRIC_SEND, .owner = message};
    message->frame.credits = link->credits_owed;
    message->frame.is_data = is_data;
    memcpy(message->frame.payload, data, length);
    link->credits_owed = 0;
    link->credits -= is_data;
    fail(link, fi_send(link->endpoint, &message->frame, HEADER_BYTES + length,
                       fi_mr_desc(link->registration), 0, &message->operation));
    fabric_link_wake(link);
}

static void take_message(struct fabric_link *link, struct fabric_message *message, size_t length)
{
    if (length < HEADER_BYTES || length > sizeof(message->frame) ||
        message->frame.credits > FABRIC_CREDITS - link->credits) {
        fail(link, -EPROTO);
        return;
    }
    link->credits += message->frame.credits;
    message->length = length - HEADER_BYTES;
    message->taken = 0;
    if (message->length > 0) {
        STAILQ_INSERT_TAIL(&link->received, message, link);
        return;
    }
    link->credits_owed += message->frame.is_data != 0;
    post_receive(link, message);
}

static void take_completions(struct fabric_link *link)
{
    struct fi_cq_msg_entry entries[32];
    ssize_t count = fi_cq_read(link->completions, entries, COUNT_OF(entries));
    if (count == -FI_EAVAIL) {
        struct fi_cq_err_entry entry = {.err = FI_EIO};
        fi_cq_readerr(link->completions, &entry, 0);
        fail(link, entry.err > 0 ? -entry.err : -EIO);
    } else if (count != -FI_EAGAIN) {
        fail(link, count);
    }
    for (ssize_t i = 0; i < count; i++) {
        const struct fabric_operation *operation = entries[i].op_context;
        struct fabric_message *message = operation->owner;
        if (operation->kind == FABRIC_RECEIVE)
            take_message(link, message, entries[i].len);
        else if (operation->kind == FABRIC_SEND)
            STAILQ_INSERT_HEAD(&link->idle, message, link);
        else if (!link->error)
            fabric_read_landed(operation->owner);
    }
}

static void take_events(struct fabric_link *link)
{
    struct fabric_event event;
    uint32_t kind;
    ssize_t length = fi_eq_read(link->events, &kind, &event, sizeof(event), 0);
    if (length == -FI_EAVAIL) {
        struct fi_eq_err_entry entry = {.err = FI_EIO};
        fi_eq_readerr(link->events, &entry, 0);
        fail(link, entry.err > 0 ? -entry.err : -EIO);
    } else if (length > 0 && kind == FI_CONNECTED) {
        link->is_connected = true;
    } else if (length > 0 && kind == FI_SHUTDOWN) {
        take_completions(link); /* its last words */
        fail(link, -ECONNRESET);
    }
    struct fid *waited = &link->events->fid;
    link->has_events = fi_trywait(link->fabric, &waited, 1) == -FI_EAGAIN;
}

static bool is_ready(const struct fabric_link *link)
{
    return (link->wants_input && (link->error || !STAILQ_EMPTY(&link->received))) ||
           (link->wants_output && (link->error || can_send(link)));
}

/* libfabric's descriptors wake us only after fi_trywait() has agreed that nothing is pending. */
static bool may_sleep(struct fabric_link *link)
{
    if (link->error) {
        loop_unwatch(link->loop, &link->event_watch);
        loop_unwatch(link->loop, &link->completion_watch);
        return !is_ready(link);
    }
    struct fid *waited = &link->completions->fid;
    return !is_ready(link) && !link->has_events &&
           fi_trywait(link->fabric, &waited, 1) != -FI_EAGAIN;
}

static void take_turn(struct fabric_link *link)
{
    link->is_busy = true;
    loop_stop_timer(link->loop, &link->soon);
    if (link->has_events && !link->error)
        take_events(link);
    if (!link->error)
        take_completions(link);
    if (is_ready(link))
        link->link.ready(link->link.user);
    if (link->is_closed) {
        free(link);
        return;
    }
    if (link->credits_owed >= FABRIC_CREDITS / 2 && can_post(link))
        post_send(link, false, "", 0);
    link->is_busy = false;
    if (!may_sleep(link))
        fabric_link_wake(link);
}

static void on_soon(struct timer *timer)
{
    take_turn(CONTAINER_OF(timer, struct fabric_link, soon));
}

static void on_completion(struct watch *watch, uint32_t events)
{
    (void)events;
    take_turn(CONTAINER_OF(watch, struct fabric_link, completion_watch));
}

static void on_event(struct watch *watch, uint32_t events)
{
    (void)events;
    struct fabric_link *link = CONTAINER_OF(watch, struct fabric_link, event_watch);
    link->has_events = true;
    take_turn(link);
}

static void on_heartbeat(struct timer *timer)
{
    struct fabric_link *link = CONTAINER_OF(timer, struct fabric_link, heartbeat);
    if (can_send(link))
        post_send(link, true, "", 0);
    loop_start_timer(link->loop, timer, HEARTBEAT);
}

static ssize_t link_receive(struct wire_link *base, void *data, size_t room)
{
    struct fabric_link *link = fabric_link_of(base);
    size_t length = 0;
    struct fabric_message *message;
    while (length < room && (message = STAILQ_FIRST(&link->received))) {
        size_t part = min_u64(room - length, message->length - message->taken);
        memcpy((char *)data + length, message->frame.payload + message->taken, part);
        length += part;
        message->taken += part;
        if (message->taken == message->length) {
            STAILQ_REMOVE_HEAD(&link->received, link);
            post_receive(link, message);
            link->credits_owed++;
            fabric_link_wake(link);
        }
    }
    if (length > 0)
        return (ssize_t)length;
    return link->error ? link->error : -EAGAIN;
}

static ssize_t link_send(struct wire_link *base, const void *data, size_t length)
{
    struct fabric_link *link = fabric_link_of(base);
    if (!can_send(link))
        return link->error ? link->error : -EAGAIN;
    length = min_u64(length, FABRIC_PAYLOAD_BYTES);
    post_send(link, true, data, length);
    return (ssize_t)length;
}

static void link_want(struct wire_link *base, bool input, bool output)
{
    struct fabric_link *link = fabric_link_of(base);
    link->wants_input = input;
    link->wants_output = output;
    if (is_ready(link))
        fabric_link_wake(link);
}

static void link_close(struct wire_link *base)
{
    struct fabric_link *link = fabric_link_of(base);
    loop_unwatch(link->loop, &link->event_watch);
    loop_unwatch(link->loop, &link->completion_watch);
    loop_stop_timer(link->loop, &link->soon);
    loop_stop_timer(link->loop, &link->heartbeat);
    if (link->is_connected)
        fi_shutdown(link->endpoint, 0);
    fabric_endpoint_close(link);
    link->is_closed = true;
    if (!link->is_busy)
        free(link);
}

static void start(struct fabric_link *link)
{
    for (size_t i = 0; i < FABRIC_SENDS; i++)
        STAILQ_INSERT_TAIL(&link->idle, &link->buffers->sends[i], link);
    for (size_t i = 0; i < FABRIC_RECEIVES; i++)
        post_receive(link, &link->buffers->receives[i]);
    if (!link->error)
        fail(link, link->owns_fabric ? fi_connect(link->endpoint, link->info->dest_addr, NULL, 0)
                                     : fi_accept(link->endpoint, NULL, 0));
    loop_watch(link->loop, &link->event_watch, EPOLLIN);
    loop_watch(link->loop, &link->completion_watch, EPOLLIN);
    loop_start_timer(link->loop, &link->heartbeat, HEARTBEAT);
    fabric_link_wake(link);
}

struct wire_link *fabric_link_open(struct loop *loop, struct fi_info *info,
                                   struct fid_fabric *fabric)
{
    static const struct wire_link_ops ops = {link_receive, link_send, link_want, link_close};
    struct fabric_link *link = must_allocate(1, sizeof(*link));
    *link = (struct fabric_link){.link.ops = &ops,
                                 .loop = loop,
                                 .info = info,
                                 .fabric = fabric,
                                 .event_watch.ready = on_event,
                                 .completion_watch.ready = on_completion,
                                 .soon.expired = on_soon,
                                 .heartbeat.expired = on_heartbeat,
                                 .credits = FABRIC_CREDITS,
                                 .owns_fabric = fabric == NULL,
                                 .has_events = true};
    STAILQ_INIT(&link->received);
    STAILQ_INIT(&link->idle);
    int error = fabric_endpoint_open(link);
    if (error) {
        fabric_endpoint_close(link);
        free(link);
        errno = -error;
        return NULL;
    }
    start(link);
    return &link->link;
}
