/* A connection that carries bytes in order and never blocks: a socket or a fabric endpoint. */
#pragma once

#include <sys/types.h>

#include "base/loop.h"

struct wire_link;

struct wire_link_ops {
    /* Both return a count or a negative errno, such as -EAGAIN. Receiving 0 is the end. */
    ssize_t (*receive)(struct wire_link *link, void *data, size_t room);
    ssize_t (*send)(struct wire_link *link, const void *data, size_t length);
    /* Asks for `ready` to be called for as long as a wanted direction can make progress. */
    void (*want)(struct wire_link *link, bool input, bool output);
    void (*close)(struct wire_link *link);
};

struct wire_link {
    const struct wire_link_ops *ops;
    void (*ready)(void *user);
    void *user;
};

enum wire_socket_kind {
    WIRE_SOCKET_TCP,
    WIRE_SOCKET_UNIX,
    WIRE_SOCKET_UNIX_WARY, /* the peer could send descriptors, and is cut off if it does */
    WIRE_SOCKET_UNIX_TAKING_FDS
};

/* Takes over a non-blocking socket, which may still be connecting. */
struct wire_link *wire_socket_open(struct loop *loop, int fd, enum wire_socket_kind kind);
/* Takes over `fd`. It arrives no later than the next byte that is sent. */
void wire_socket_pass_fd(struct wire_link *link, int fd);
/* The oldest descriptor that has arrived, or -1. */
int wire_socket_take_fd(struct wire_link *link);
/* Whether the other end is open, and has sent nothing that is unread. */
bool wire_socket_is_quiet(struct wire_link *link);
