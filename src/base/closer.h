/* Talking to strangers over Unix sockets, without ever waiting for them.
 *
 * Closing a descriptor that somebody else made can block: a socket may linger, a terminal may
 * drain, and a FUSE server may never answer. So can closing a socket of our own that has such a
 * descriptor queued in it, and so can a recvmsg() that discards one. Two threads do the closing
 * instead. One takes the kinds whose wait a signal ends, and the other takes the rest. */
#pragma once

#include <sys/socket.h>

#include "base/util.h"

/* Starts the threads, so that they cannot fail to start later. Optional. */
void closer_start(void);
/* For a descriptor that this user sent. Harmless if negative. */
void closer_close(int fd, uid_t sender);
/* For a socket that we accepted or listened on. The peer sees the end at once. */
void closer_hang_up(int socket);
/* While true, accept no connections. */
bool closer_is_behind(void);

/* Receives one message from a SOCK_SEQPACKET socket, with at most one descriptor, or -1 in `fd`.
 * `sender` is given, and is updated if the socket has SO_PASSCRED. Returns the length, or a
 * negative errno. After any error but -EAGAIN, call closer_hang_up(). */
ssize_t closer_receive(int socket, void *data, size_t room, int *fd, struct ucred *sender);
