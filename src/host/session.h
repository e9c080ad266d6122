/* A guest's connection. */
#pragma once

#include "host/guest.h"

/* Maps a channel that a guest has sent, after checking that it cannot shrink. Or NULL. */
struct channel *session_map_channel(int fd);
/* Takes over the socket and the channel. The guest has no session. */
void session_begin(struct guest *guest, int socket, struct channel *channel);
/* Looks for requests, as if the guest had rung. */
void session_serve(struct guest *guest);
void session_end(struct guest *guest);

void session_ring(struct guest *guest);
void session_answer(struct guest *guest, size_t index);
/* Lets the guest read an arena by itself, if it cannot already. */
void session_grant_arena(struct guest *guest, uint32_t arena);
/* So that a blade that has gone does not live on in its guests' descriptors. */
void session_withdraw_dead_arenas(struct guest *guest);
