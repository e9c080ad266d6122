/* The guests of one configuration. All fleets exist at once, so that they can take turns, and each
 * is stopped outside its turn, so that its scanners and idle VMs take no CPU from the others. */
#pragma once

#include "consolidation/guest.h"

#define FLEET_MAX_GUESTS 64

struct configuration {
    const char *word; /* on the command line */
    const char *name;
    bool limited; /* has memory for only half the guests */
    bool shares;
    bool pages;
    bool by_kernel; /* KSM and swap do it, not memblade */
};

struct fleet_recipe {
    struct guest_recipe guest;
    const char *host_options;
    uint64_t ample_bytes; /* more than any fleet's guests can use */
};

struct fleet {
    const struct configuration *configuration;
    const struct fleet_recipe *recipe;
    struct daemon *host;
    struct peer_swap *swap;
    struct guest guests[FLEET_MAX_GUESTS];
    struct client *clients[FLEET_MAX_GUESTS];
    size_t count;
};

/* Counts are in pages, and a statistic that does not apply is NAN. */
struct fleet_stats {
    double local_bytes, remote_bytes, shared_saved_bytes, zero_saved_bytes;
    double remote_reads, remote_writes;
};

/* Opens it on first use, sets the local memory of one that pages, and starts guests until there
 * are `count`. `each` is what a guest uses in Max. Leaves the fleet paused. */
void fleet_grow(struct fleet *fleet, size_t count, uint64_t local_bytes, struct guest_memory each);
/* With `catching_up`, KSM scans as fast as it can; otherwise at the kernel's default pace. */
void fleet_resume(const struct fleet *fleet, bool catching_up);
void fleet_pause(const struct fleet *fleet);
struct fleet_stats fleet_stats(const struct fleet *fleet);
struct guest_memory fleet_mean_memory(const struct fleet *fleet);
/* Checks every database, then stops everything. Does nothing to a fleet with no guests. */
void fleet_close(struct fleet *fleet);
