/* What a ticket says beyond its terms. It lies in the end of the ticket's address, after the final
 * 0, where every agent carries it along and no host of release 0.1 looks. Such a host issues
 * tickets whose annex is all 0. */
#pragma once

#include <string.h>

#include "proto/ticket.h"

#define WEIGHT_MOST 10000

/* A slowdown is in hundredths of a percent. 0 leaves the choice to the host. */
#define SLOWDOWN_WHOLE 10000
#define SLOWDOWN_MOST 9000
#define SLOWDOWN_OFF UINT16_MAX

struct __attribute__((packed)) annex {
    uint64_t run;    /* seals the terms and the rest of this, and so names one `memblade run` */
    uint32_t nonce;  /* so that runs with equal terms differ */
    uint32_t owner;  /* who asked for the ticket */
    uint16_t weight; /* 0: the default */
    uint16_t slowdown;
};

#define ANNEX_OFFSET sizeof("@memblade-0123456789abcdef")
_Static_assert(ANNEX_OFFSET + sizeof(struct annex) < sizeof((struct ticket){0}.address),
               "ticket_from_text clears the address's last byte");

static inline struct annex annex_read(const struct ticket *ticket)
{
    struct annex annex;
    memcpy(&annex, ticket->address + ANNEX_OFFSET, sizeof(annex));
    return annex;
}

static inline void annex_write(struct ticket *ticket, struct annex annex)
{
    memcpy(ticket->address + ANNEX_OFFSET, &annex, sizeof(annex));
}
