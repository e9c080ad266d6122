/* Each guest's floor, ceiling, weight and slowdown: where they come from, and who may change them.
 * The floor and the ceiling are in the guest's terms, where a host of release 0.1 finds them too.
 */
#pragma once

#include <sys/types.h>

#include "proto/ticket.h"

struct guest;
struct guest_header;
struct host;

enum limit {
    LIMIT_MIN,
    LIMIT_MAX,
    LIMIT_WEIGHT,
    LIMIT_SLOWDOWN,
    LIMIT_COUNT,
};

/* Part of a guest's file. All 0 if a host of release 0.1 wrote it. A forked child inherits it. */
struct guest_limits {
    uint64_t run; /* the guests of one run have one floor and one weight between them */
    uint32_t owner;
    uint16_t weight;   /* 0: the default */
    uint16_t slowdown; /* as in proto/annex.h */
    uint32_t is_home;

    /* What the operator has set, which the owner may not loosen. */
    uint32_t bounded; /* a bit for each enum limit */
    uint64_t bounds[LIMIT_COUNT];

    /* savings.c: the holds that came from its parent, if `counted_for` is its own id. */
    uint64_t counted_for;
    uint32_t inherited_holds;
};

uint64_t limits_run(const struct guest *guest);
uint64_t limits_weight(const struct guest *guest);
/* In hundredths of a percent. 0: off. */
uint64_t limits_slowdown(const struct guest *guest);
bool limits_is_operator(uid_t user);
bool limits_may_change(const struct guest *guest, uid_t user);

enum promised {
    PROMISED_AS_FLOORS,
    PROMISED_TO_ALL,   /* also to guests that are to stay home */
    PROMISED_TO_USERS, /* likewise, leaving out the operator's guests */
};

uint64_t limits_promised_pages(const struct host *host, enum promised which);

/* These return a refusal, valid until the next call, or NULL. */
const char *limits_check_value(enum limit limit, uint64_t value);
const char *limits_change(struct guest *guest, enum limit limit, uint64_t value, uid_t user);
const char *limits_change_home(struct guest *guest, bool is_home, uid_t user);
/* After `user` has raised a floor to `min_bytes`. */
const char *limits_check_floors(const struct host *host, uid_t user, uint64_t min_bytes);

/* Returns why `user` may not have the ticket that they ask for, or NULL. */
const char *limits_admit(struct host *host, const struct ticket *asked, uid_t user);
/* The last step in making a ticket. */
void limits_seal(const struct host *host, const struct ticket *asked, uid_t user,
                 struct ticket *ticket);
/* Completes the header of a process of `user` that joins with a good ticket. */
void limits_join(const struct host *host, const struct ticket *ticket, uid_t user,
                 struct guest_header *header);
