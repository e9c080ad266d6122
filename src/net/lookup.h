/* Resolving a name without blocking the loop: start, then ask now and then whether it is done. */
#pragma once

#include <netdb.h>

#include "base/util.h"

#define LOOKUP_MAX_ADDRESSES 48

/* Numeric. The first `count` are of one family, IPv4 if there is a choice, so that no machine is
 * among them twice. */
struct addresses {
    size_t count;
    size_t count_of_both_families;
    const char *problem; /* why there is none */
    char text[LOOKUP_MAX_ADDRESSES][64];
};

struct lookup;

struct lookup *lookup_start(const char *host);
/* Waits at most `patience_ns`. Once it returns true, the lookup is freed and `*lookup` is NULL;
 * a name that does not resolve has no addresses. */
bool lookup_finish(struct lookup **lookup, uint64_t patience_ns, struct addresses *addresses);
/* Takes NULL too. */
void lookup_abandon(struct lookup *lookup);
