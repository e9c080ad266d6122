/* One side of a trial: servers with their clients, with or without memblade, all on one CPU. */
#pragma once

#include "consolidation/guest.h"
#include "paging/redis.h"

#define TEAM_MOST_GUESTS 8

struct team_recipe {
    bool is_redis;
    uint64_t redis_bytes;
    struct guest_recipe guest;
    uint64_t guests;
    uint64_t think_ns; /* between batches of work; 0 saturates the servers */
};

struct team {
    const struct team_recipe *recipe;
    struct daemon *blade;
    struct daemon *host; /* NULL: the servers run plain */
    struct guest guests[TEAM_MOST_GUESTS];
    struct client *clients[TEAM_MOST_GUESTS];
    struct redis_load *redis;

    /* Of the last turn. */
    double work;
    double seconds;
    double busy_seconds; /* without thinking */
};

/* Returns once the servers are starting. */
void team_start(struct team *team);
void team_await_ready(struct team *team);
/* Moves its processes and the calling thread to `cpu`, and works for a while. */
void team_take_turn(struct team *team, size_t cpu, uint64_t turn_ns);
/* Checks the databases, then stops the servers and daemons. */
void team_stop(struct team *team);
