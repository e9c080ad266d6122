/* Each guest's floor, ceiling, weight and slowdown: where they come from, and who may change them.
 * The floor and the ceiling are in the guest's terms, where a host of release 0.1 finds them too.
 */
#pragma once

#include <sys/types.h>

#include "proto/ticket.h"

struct guest_header;
struct host;

/* Part of a guest's file. All 0 if a host of release 0.1 wrote it. A forked child inherits it. */
struct guest_limits {
    uint64_t run; /* the guests of one run have one floor and one weight between them */
    uint32_t owner;
    uint16_t weight;   /* 0: the default */
    uint16_t slowdown; /* as in proto/annex.h */
    uint32_t is_home;

    /* What the operator has set, which the owner may not loosen. */
    uint32_t bounded; /* bits of enum limit */
    struct limit_values {
        uint64_t min_bytes;
        uint64_t max_bytes; /* 0: none */
        uint64_t weight;
        uint64_t slowdown;
    } bounds;
};

/* Returns why `user` may not have the ticket that they ask for, or NULL. */
const char *limits_admit(struct host *host, const struct ticket *asked, uid_t user);
/* The last step in making a ticket. */
void limits_seal(const struct host *host, const struct ticket *asked, uid_t user,
                 struct ticket *ticket);
/* Completes the header of a process of `user` that joins with a good ticket. */
void limits_join(const struct host *host, const struct ticket *ticket, uid_t user,
                 struct guest_header *header);
