/* Raising the priority of guests' pagers from outside, since a sandbox lets no guest do it.
 *
 * A guest can run anything on a thread of that name, so the host watches what each one uses. A
 * guest is raised only while it pages and its pager is mostly idle, all guests together get half a
 * core at most, and none is raised unless the host itself is, to be able to interrupt them. */
#pragma once

#include <sys/types.h>

#include "base/loop.h"

#define PAGER_THREADS 2 /* the pager and the mover */

struct guest;
struct host;

/* Of one guest. */
struct pager_watch {
    enum {
        PAGER_UNKNOWN,
        PAGER_FOUND,
        PAGER_RAISED,
        PAGER_LEFT_ALONE,
    } stage;
    uint64_t faults;
    uint64_t faulted_ns;
    uint64_t looked_ns;
    uint64_t cpu_ns;
};

struct pagers {
    struct timer timer;
    bool is_allowed;
    uint64_t looked_ns;
    uint64_t debt_ns; /* CPU time at raised priority, less what has been earned since */
};

void pagers_start(struct host *host);
void pagers_stop(struct host *host);
/* When its connection ends, and when it is taken back from an earlier host. */
void pagers_forget(struct guest *guest);
/* "on", "off" or "denied". */
const char *pagers_state(const struct host *host);
