/* The ways to reach the host, also from a jail that hides both of its names. */
#pragma once

#include "base/message.h"
#include "proto/ticket.h"

/* For any thread: a connection by name, or -errno. */
int dial_by_name(void);
/* Sends a greeting. Returns `fd`, or closes it and returns -errno. `channel_fd` may be -1. */
int dial_greet(int fd, struct greeting *greeting, const char *name, int channel_fd);

/* The rest is for the pager. Either may be -1: a connection and a spare that a parent has passed.
 */
void dial_start(int connection, int spare);
/* A connection by any way, or -errno. */
int dial_host(void);
/* Learns who the host is in this user namespace. */
void dial_note_host(int connection);
/* Makes spare sockets for later calls. False if only the host can, and there is none. */
bool dial_restock(void);
void dial_add_spare(int spare);

/* Asks over `link` for the descriptors of enum connect_fd. Returns where they will come, or -errno.
 */
int dial_ask(int link);
/* Once `asked` is readable. Closes it. */
void dial_collect(int asked, int fds[MESSAGE_MAX_FDS]);
