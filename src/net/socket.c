#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/closer.h"
#include "base/log.h"
#include "base/message.h"
#include "net/buffer.h"
#include "net/link.h"

#define UNIX_BUFFER_BYTES (1 << 20)

struct socket_link {
    struct wire_link link;
    struct loop *loop;
    struct watch watch;
    enum wire_socket_kind kind;
    struct wire_buffer fds_in;
    struct wire_buffer fds_out;
};

static struct socket_link *socket_of(struct wire_link *link)
{
    return CONTAINER_OF(link, struct socket_link, link);
}

static int pop_fd(struct wire_buffer *queue)
{
    int fd = -1;
    wire_buffer_take(queue, &fd, sizeof(fd));
    return fd;
}

/* A descriptor that finds no room here is queued as -1: reading must not depend on having one. */
static ssize_t receive_with_fd(struct socket_link *self, void *data, size_t room)
{
    union {
        struct cmsghdr header;
        char room[CMSG_LEN(sizeof(int))];
    } rights;
    struct iovec body = {data, room};
    struct msghdr message = {.msg_iov = &body,
                             .msg_iovlen = 1,
                             .msg_control = &rights,
                             .msg_controllen = CMSG_LEN(sizeof(int))};
    ssize_t length = recvmsg(self->watch.fd, &message, MSG_CMSG_CLOEXEC);
    if (length < 0)
        return -errno;
    int fd = -1;
    if (message.msg_controllen >= CMSG_LEN(sizeof(int)) && rights.header.cmsg_type == SCM_RIGHTS)
        memcpy(&fd, CMSG_DATA(&rights.header), sizeof(fd));
    if (fd >= 0 || (message.msg_flags & MSG_CTRUNC))
        wire_buffer_append(&self->fds_in, &fd, sizeof(fd));
    return length;
}

/* A plain read would close a descriptor that came along, which can block. A peek does not. */
static ssize_t peek_for_fds(const struct socket_link *self, void *data, size_t room)
{
    struct iovec body = {data, room};
    struct msghdr message = {.msg_iov = &body, .msg_iovlen = 1};
    ssize_t length = recvmsg(self->watch.fd, &message, MSG_PEEK);
    if (length < 0)
        return -errno;
    return message.msg_flags & MSG_CTRUNC ? -EMSGSIZE : length;
}

static ssize_t socket_receive(struct wire_link *link, void *data, size_t room)
{
    struct socket_link *self = socket_of(link);
    if (self->kind == WIRE_SOCKET_UNIX_TAKING_FDS)
        return receive_with_fd(self, data, room);
    if (self->kind == WIRE_SOCKET_UNIX_WARY) {
        ssize_t clean = peek_for_fds(self, data, room);
        if (clean <= 0)
            return clean;
        room = (size_t)clean;
    }
    ssize_t length = recv(self->watch.fd, data, room, 0);
    return length < 0 ? -errno : length;
}

static ssize_t socket_send(struct wire_link *link, const void *data, size_t length)
{
    struct socket_link *self = socket_of(link);
    size_t waiting = wire_buffer_length(&self->fds_out) / sizeof(int);
    if (waiting == 0) {
        ssize_t sent = send(self->watch.fd, data, length, MSG_NOSIGNAL);
        return sent < 0 ? -errno : sent;
    }
    /* One byte carries each descriptor but the last, so none falls behind its message. */
    const int *fd = (const int *)wire_buffer_front(&self->fds_out);
    ssize_t sent = message_send(self->watch.fd, data, waiting > 1 ? 1 : length, fd, 1);
    if (sent > 0)
        close(pop_fd(&self->fds_out));
    return sent;
}

static void socket_want(struct wire_link *link, bool input, bool output)
{
    struct socket_link *self = socket_of(link);
    if (input || output)
        loop_watch(self->loop, &self->watch, (input ? EPOLLIN : 0U) | (output ? EPOLLOUT : 0U));
    else
        loop_unwatch(self->loop, &self->watch);
}

static void close_fds(struct wire_buffer *queue)
{
    while (wire_buffer_length(queue) > 0) {
        int fd = pop_fd(queue);
        if (fd >= 0)
            close(fd);
    }
    wire_buffer_clear(queue);
}

static void socket_close(struct wire_link *link)
{
    struct socket_link *self = socket_of(link);
    loop_unwatch(self->loop, &self->watch);
    if (self->kind == WIRE_SOCKET_UNIX_WARY)
        closer_hang_up(self->watch.fd);
    else
        close(self->watch.fd);
    close_fds(&self->fds_in);
    close_fds(&self->fds_out);
    free(self);
}

static void on_ready(struct watch *watch, uint32_t events)
{
    (void)events;
    struct socket_link *self = CONTAINER_OF(watch, struct socket_link, watch);
    self->link.ready(self->link.user);
}

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof(value));
}

/* The kernel's probes notice a partition on an idle link without waking either process. */
static void tune_tcp(int fd)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 5);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 2);
    set_option(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, 15000);
}

struct wire_link *wire_socket_open(struct loop *loop, int fd, enum wire_socket_kind kind)
{
    static const struct wire_link_ops ops = {socket_receive, socket_send, socket_want,
                                             socket_close};
    if (kind == WIRE_SOCKET_TCP)
        tune_tcp(fd);
    else
        set_option(fd, SOL_SOCKET, SO_SNDBUF, UNIX_BUFFER_BYTES);
    if (kind == WIRE_SOCKET_UNIX_WARY)
        set_option(fd, SOL_SOCKET, SO_OOBINLINE, 1); /* or a peek would pass over such a byte */
    struct socket_link *self = must_allocate(1, sizeof(*self));
    self->link.ops = &ops;
    self->loop = loop;
    self->watch = (struct watch){.fd = fd, .ready = on_ready};
    self->kind = kind;
    return &self->link;
}

void wire_socket_pass_fd(struct wire_link *link, int fd)
{
    wire_buffer_append(&socket_of(link)->fds_out, &fd, sizeof(fd));
}

int wire_socket_take_fd(struct wire_link *link)
{
    return pop_fd(&socket_of(link)->fds_in);
}

bool wire_socket_is_quiet(struct wire_link *link)
{
    struct pollfd socket = {.fd = socket_of(link)->watch.fd, .events = POLLIN | POLLRDHUP};
    return poll(&socket, 1, 0) == 0;
}
