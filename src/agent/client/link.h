/* The agent's connection to its host. The pager goes on without it, and finds the next host. */
#pragma once

#include "proto/channel.h"
#include "proto/policy.h"
#include "proto/ticket.h"

/* The steps of a pager's start. Each returns NULL, or what went wrong. */
const char *link_create_channel(void);
/* Waits for a host. It touches none of the agent's memory but the link's. */
const char *link_join(void);
/* Instead, in a forked child: takes up the clone, with what the parent has put in the parcel. It
 * waits for a host only if that is empty. */
const char *link_inherit(int parcel);
/* Afterwards the userfaultfd exists. */
const char *link_open(void);
/* A lent /dev/userfaultfd or -1, until the start is over. */
int link_device(void);
void link_end_start(void);

struct channel *link_channel(void);
struct guest_identity link_identity(void);
enum policy link_policy(void);
bool link_is_up(void);
/* To poll, or -1. */
int link_socket(void);
void link_receive(void);
/* Reconnects when it is time. Returns when to call again. */
uint64_t link_maintain(void);
void link_ring(void);
/* Stops being a guest. No page may be remote. */
void link_leave(void);

/* `reason` is a sentence without its subject, such as "it has locked all its memory". */
void link_publish_unmanaged(uint64_t bytes, const char *reason);
/* For any thread: tells the host that `name` runs unmanaged. The second also warns. */
void link_tell_unmanaged(const char *name, const char *reason);
void link_report_unmanaged(const char *name, const char *reason);
