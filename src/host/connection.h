/* A guest's connection. */
#pragma once

#include "host/guest.h"

/* Maps a channel that a guest has sent, after checking that it cannot shrink. Or NULL. */
struct channel *connection_map_channel(int fd);
/* Takes over the socket and the channel. The guest is not connected. */
void connection_begin(struct guest *guest, int socket, struct channel *channel);
/* Reads one note, and deals with its descriptor. Returns as closer_receive() does. */
ssize_t connection_receive(struct guest *guest, struct note *note);
/* Looks for requests, as if the guest had rung. */
void connection_serve(struct guest *guest);
void connection_end(struct guest *guest);

void connection_ring(struct guest *guest);
void connection_answer(struct guest *guest, size_t index);
/* Lets the guest read an arena by itself, if it cannot already. */
void connection_grant_arena(struct guest *guest, uint32_t arena);
/* So that a blade that has gone does not live on in its guests' descriptors. */
void connection_withdraw_dead_arenas(struct guest *guest);
