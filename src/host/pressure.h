/* Follows the free memory of the machine, and of the cgroups that the host and its guests are in.
 *
 * Each of these is an enclosure. One that has the host and every guest in it bounds the budget of
 * `--local auto`. Any other gives ceilings to the guests in it. */
#pragma once

#include <sys/queue.h>

#include "base/free_memory.h"
#include "host/need.h"

struct guest;
struct host;

struct pressure {
    LIST_HEAD(, enclosure) enclosures;
    struct enclosure *machine;
    struct enclosure *own;
    char *mounts;
    uint64_t located_ns;
    uint64_t due_ns; /* when the next reading is */
    double yield;    /* as in auto_budget.h */

    /* Where the budget is tightest. */
    uint64_t auto_pages;
    uint64_t free_bytes;
    uint64_t keep_free_bytes;
    uint64_t short_since_ns; /* since when some enclosure has under half of what it should keep */
};

/* Reads what is due, or with `all` everything, and sets the host's limit. */
void pressure_update(struct host *host, uint64_t now, bool all);
/* Lowers the ceilings of guests in enclosures of their own. */
void pressure_cap(struct host *host, struct need *needs, size_t count);
void pressure_finish(struct host *host);

/* The lowest limit of the guest's cgroups in bytes, or 0. */
uint64_t pressure_cgroup_limit(const struct guest *guest);
/* The most pages that its own enclosures could leave it. */
uint64_t pressure_most_for(const struct guest *guest);
/* Whether the host itself is about to run out of memory. */
bool pressure_is_dire(const struct host *host);
