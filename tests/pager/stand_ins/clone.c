#include "agent/client/clone.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/os/descriptors.h"
#include "host/host.h"
#include "scenario.h"
#include "scheduler.h"

static bool is_made, is_slow, was_slow;

/* The host may copy the holds long before the agent hears of it. */
long clone_advance(uint64_t patience_ns)
{
    (void)patience_ns;
    preempt();
    if (!is_made && link_is_up() && host_has_guest() && !one_in(4)) {
        host_clone_guest();
        is_made = true;
    }
    if (!is_made || one_in(2)) {
        is_slow = true;
        return -EINPROGRESS;
    }
    was_slow = is_slow;
    return 0;
}

bool clone_was_slow(void)
{
    return was_slow;
}

void clone_end_in_parent(void)
{
    is_made = is_slow = false;
    host_end_fork(false);
}

struct guest_identity clone_end_in_child(void)
{
    is_made = is_slow = false;
    host_end_fork(true);
    return (struct guest_identity){0};
}

/* The child needs no descriptors here. */

void clone_bequeath(int end)
{
    (void)end;
}

int parcel_borrow(const long address[3])
{
    (void)address;
    return -1;
}

int descriptor_close(int fd)
{
    (void)fd;
    return -1;
}
