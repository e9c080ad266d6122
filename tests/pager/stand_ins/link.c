#include "agent/client/link.h"

#include "agent/client/records.h"
#include "agent/os/clock.h"
#include "agent/os/own_memory.h"
#include "agent/os/uffd.h"
#include "base/userfaultfd.h"
#include "host/host.h"
#include "host/records.h"
#include "kernel/calls.h"
#include "scenario.h"
#include "scheduler.h"
#include "stand_ins/readable.h"

#define RETRY_NS MILLISECONDS(50)

static struct {
    struct channel *channel;
    bool is_up;
    unsigned incarnation;
} state;

int userfaultfd_open(int device)
{
    (void)device;
    return FD_USERFAULTFD;
}

static void await_host(void)
{
    for (link_receive(); link_maintain() != NEVER; link_receive())
        sleep_for(RETRY_NS);
}

const char *link_open(void)
{
    state.channel = own_allocate(sizeof(*state.channel));
    state.is_up = false;
    await_host();
    uffd_open(-1);
    records_open(FD_RECORDS, FD_FRAMES);
    if (scenario.has_arena)
        records_set_arena(ARENA_NUMBER, FD_ARENA);
    return NULL;
}

struct channel *link_channel(void)
{
    return state.channel;
}

enum policy link_policy(void)
{
    return scenario.policy;
}

bool link_is_up(void)
{
    return state.is_up;
}

int link_socket(void)
{
    return state.is_up ? FD_HOST : -1;
}

bool link_is_readable(void)
{
    return state.is_up && (host_has_rung || state.incarnation != host_incarnation());
}

void link_receive(void)
{
    host_has_rung = false;
    state.is_up &= state.incarnation == host_incarnation();
}

uint64_t link_maintain(void)
{
    if (!state.is_up && host_is_up()) {
        state.is_up = true;
        state.incarnation = host_incarnation();
        host_take_guest(state.channel);
    }
    return state.is_up ? NEVER : clock_now() + RETRY_NS;
}

void link_ring(void)
{
    if (state.is_up)
        host_ring();
    preempt();
}
