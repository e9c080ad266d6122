/* Applies the budget to the living guests, and clears away the dead. */
#pragma once

#include "host/guest.h"

void balance_start(struct host *host);
void balance_now(struct host *host);
void balance_soon(struct host *host);
void balance_after_ring(struct guest *guest);
/* Removes the guests whose leases have ended. */
void balance_sweep(struct host *host);

/* Private pages and frames. */
uint64_t balance_local_pages(struct host *host);
/* If not, room is being made. Never false for long. */
bool balance_has_room_for_frames(struct host *host);
/* Whether all who share this frame can spare it. If so, it counts as taken from them. */
bool balance_take_frame(struct group *group, uint32_t number);
