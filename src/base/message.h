/* Unix socket messages that carry descriptors. Errors are negative errno values. */
#pragma once

#include <sys/socket.h>
#include <sys/types.h>
#include <sys/un.h>

#define MESSAGE_MAX_FDS 4

/* A name that starts with '@' is abstract. Returns the address's length, or -ENAMETOOLONG. */
int unix_address(const char *name, struct sockaddr_un *address);
/* `type` is SOCK_STREAM or SOCK_SEQPACKET, with any flags. Returns a close-on-exec socket. */
int unix_connect(const char *name, int type);
int unix_listen(const char *name, int type);

ssize_t message_send(int socket, const void *data, size_t length, const int *fds, size_t fd_count);
/* Never waits, even if another holder of the socket has cleared O_NONBLOCK. */
ssize_t message_send_now(int socket, const void *data, size_t length, const int *fds,
                         size_t fd_count);
/* Entries of `fds` for which nothing arrived are set to -1. A truncated message is -EMSGSIZE. */
ssize_t message_receive(int socket, void *data, size_t room, int fds[MESSAGE_MAX_FDS]);
void message_close_fds(int fds[MESSAGE_MAX_FDS]);
