/* A host that speaks the channel, and takes every liberty that the protocol allows. It looks at the
 * channel only when it is rung, so a ring that the agent forgets is a hang. */
#pragma once

#include "proto/channel.h"

void host_start(void);
/* From now on it is quick, refuses nothing, and keeps to these terms. */
void host_oblige(uint64_t allowance, bool come_home);

/* The connection. */
bool host_is_up(void);
bool host_has_guest(void);
/* Of each time that it has been started. */
unsigned host_incarnation(void);
void host_take_guest(struct channel *channel);
void host_ring(void);
/* Whether it has rung since this was last cleared. */
extern bool host_has_rung;

void host_clone_guest(void);
void host_end_fork(bool in_child);
