#include "agent/preload/pagemap.h"

#include <stdatomic.h>
#include <string.h>

#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/pagemap.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/filters.h"
#include "agent/preload/status.h"
#include "base/clock.h"

#define REASON "it has /proc/PID/pagemap open, which cannot show remote pages"
#define LOOK_EVERY_NS MILLISECONDS(100)
#define MISSES_TO_RESUME 2 /* one look can miss a descriptor that is being renumbered */

static _Atomic bool is_watching;

static struct {
    bool is_keeping;
    unsigned misses;
    uint64_t look_ns;
} state;

static void resume_if_closed(void)
{
    if (!state.is_keeping || clock_now() < state.look_ns)
        return;
    state.look_ns = clock_now() + LOOK_EVERY_NS;
    state.misses = os_program_may_have_pagemap() ? 0 : state.misses + 1;
    if (state.misses < MISSES_TO_RESUME)
        return;
    state.is_keeping = false;
    keep_release_everything(NULL);
}

static long keep_while_open(const struct call *unused)
{
    (void)unused;
    errands_add_chore(resume_if_closed);
    if (!state.is_keeping)
        keep_begin_everything(REASON);
    state.is_keeping = true;
    state.misses = 0;
    return keep_gather(0, ADDRESS_LIMIT, REASON);
}

long pagemap_watch_open(const struct call *call, call_handler *make)
{
    long fd = make(call);
    if (fd < 0 || !is_watching || !status_is_managed())
        return fd;
    const char *path = (const char *)call->arguments[call->number != SYS_open];
    if (filters_are_strict() ? strstr(path, "pagemap") != NULL : os_is_pagemap(fd))
        errand_run(keep_while_open, NULL);
    return fd;
}

void pagemap_find_open_ones(void)
{
    if (!atomic_exchange(&is_watching, true) && os_has_pagemap_open())
        errand_run(keep_while_open, NULL);
}
