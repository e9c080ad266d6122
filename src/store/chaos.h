/* A layer that makes any store misbehave, about once in N requests, for tests:
 *
 *   MEMBLADE_FAULTS=store-error:N   the request fails with -ENOTCONN, done or not
 *                   store-full:N    a put fails with -ENOSPC
 *                   store-flip:N    a get comes back with one bit flipped
 *                   store-delay:N   the answer is up to 400 ms late
 */
#pragma once

#include "store/store.h"

/* Returns `inner` itself unless MEMBLADE_FAULTS names one of these. */
struct store *chaos_wrap(struct store *inner, struct loop *loop);
