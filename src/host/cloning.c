#include "host/cloning.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "host/holds.h"

struct cloning {
    struct caller *caller;
    struct guest_identity parent;
    struct guest *child;
    int lease; /* keeps the child from being taken for dead */
    uint32_t next_hold;
    struct timer slice;
    cloning_done *done;
};

static void on_caller_gone(void *context)
{
    struct cloning *cloning = context;
    loop_stop_timer(cloning->caller->host->loop, &cloning->slice);
    close(cloning->lease);
    free(cloning);
}

static void copy_slice(struct timer *timer)
{
    struct cloning *cloning = CONTAINER_OF(timer, struct cloning, slice);
    struct host *host = cloning->caller->host;
    const struct guest *parent = guest_find(host, cloning->parent);
    if (!parent) {
        caller_close(cloning->caller);
        return;
    }
    const char *refusal = holds_copy_some(cloning->child, parent, &cloning->next_hold);
    if (refusal || cloning->next_hold == parent->hold_capacity)
        cloning->done(cloning->caller, cloning->child, refusal);
    else
        loop_start_timer(host->loop, timer, 0);
}

void cloning_start(struct caller *caller, const struct guest *parent, cloning_done *done)
{
    struct guest *child = guest_create(caller->host, parent->header);
    int lease = child ? guest_make_lease(child) : -1;
    if (lease < 0) {
        done(caller, NULL, quota_note_state(caller->host, errno));
        return;
    }
    struct cloning *cloning = must_allocate(1, sizeof(*cloning));
    *cloning = (struct cloning){.caller = caller,
                                .parent = {parent->id, parent->header->password},
                                .child = child,
                                .lease = lease,
                                .slice.expired = copy_slice,
                                .done = done};
    caller_keep(caller, on_caller_gone, cloning);
    copy_slice(&cloning->slice);
}
