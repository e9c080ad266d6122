/* Resolving a name without blocking the loop: start, then ask now and then whether it is done. */
#pragma once

#include <netdb.h>

#include "base/util.h"

#define LOOKUP_MAX_ADDRESSES 48

/* Of one family only, IPv4 if there is a choice, so that no machine is listed twice. */
struct addresses {
    size_t count;
    char text[LOOKUP_MAX_ADDRESSES][64];
};

struct lookup;

struct lookup *lookup_start(const char *host);
/* Waits at most `patience_ns`. Once it returns true, the lookup is freed and `*lookup` is NULL;
 * a name that does not resolve has no addresses. */
bool lookup_finish(struct lookup **lookup, uint64_t patience_ns, struct addresses *addresses);
/* Takes NULL too. */
void lookup_abandon(struct lookup *lookup);
