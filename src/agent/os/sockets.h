/* Non-blocking SOCK_SEQPACKET sockets. Errors are negative errno values. */
#pragma once

#include "base/util.h"

int socket_make(void);
long socket_make_pair(int ends[2]);
/* A refused socket can be tried again. */
long socket_connect(int fd, const char *name);
/* As this thread's user namespace knows it now, also after the peer has gone; -1 if unknown. */
uint32_t socket_peer_user(int fd);
/* Lets the kernel drop any descriptors that come with the message, so it needs no room for them. */
long socket_receive_bytes(int fd, void *data, size_t room);
long socket_send_bytes(int fd, const void *data, size_t length);
/* What has come can still be read, but the peer can send no more. */
void socket_stop_receiving(int fd);
