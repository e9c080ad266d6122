/* The agent's connection to its host. The pager goes on without it, and finds the next host. */
#pragma once

#include "proto/channel.h"
#include "proto/policy.h"

/* Joins, or in a forked child takes up the clone. Waits. Returns NULL, or what went wrong.
 * Afterwards the channel and the userfaultfd exist. */
const char *link_open(void);
struct channel *link_channel(void);
enum policy link_policy(void);
bool link_is_up(void);
/* To poll, or -1. */
int link_socket(void);
void link_receive(void);
/* Reconnects when it is time. Returns when to call again. */
uint64_t link_maintain(void);
void link_ring(void);

/* Has the host copy our holds for a child. Waits for the host, however long. */
bool link_prepare_clone(void);
void link_after_fork(bool in_child);

/* For any thread: warns, and tells the host that `name` runs unmanaged. */
void link_report_unmanaged(const char *name, const char *reason);
