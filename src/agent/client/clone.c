#include "agent/client/clone.h"

#include <errno.h>
#include <string.h>

#include "agent/client/dial.h"
#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/os/descriptors.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "agent/os/sockets.h"

enum stage {
    IDLE,
    ASKED_FOR_CHILD, /* a connection, for in case it is born in a jail */
    ASKED_FOR_US,    /* another, since we are in one */
    GREETED,
    READY
};

static struct {
    enum stage stage;
    int awaited;
    int heirlooms[HEIRLOOMS];
    bool was_slow;
    void *lease;
    struct guest_identity identity;
} state;

static long await(enum stage stage, int fd)
{
    state.stage = stage;
    state.awaited = fd;
    return fd < 0 ? fd : 0;
}

static bool host_makes_connections(void)
{
    return link_channel()->terms.features & HOST_MAKES_CONNECTIONS;
}

static long greet(int fd)
{
    struct greeting greeting = {.kind = GREETING_CLONE, .identity = link_identity()};
    return await(GREETED, dial_greet(fd, &greeting, guest.name, -1));
}

static long call_host(void)
{
    int fd = dial_by_name();
    if (fd < 0 && host_makes_connections())
        return await(ASKED_FOR_US, dial_ask(link_socket()));
    return greet(fd);
}

static long begin(void)
{
    memset(state.heirlooms, -1, sizeof(state.heirlooms));
    state.was_slow = false;
    if (host_makes_connections())
        return await(ASKED_FOR_CHILD, dial_ask(link_socket()));
    state.heirlooms[HEIRLOOM_SPARE] = socket_make();
    return call_host();
}

static long take_connection(void)
{
    int fds[MESSAGE_MAX_FDS];
    dial_collect(state.awaited, fds);
    state.awaited = -1;
    if (state.stage == ASKED_FOR_US) {
        descriptor_close(fds[CONNECT_SPARE]);
        return greet(fds[CONNECT_SOCKET] < 0 ? -ECONNRESET : fds[CONNECT_SOCKET]);
    }
    state.heirlooms[HEIRLOOM_CONNECTION] = fds[CONNECT_SOCKET];
    state.heirlooms[HEIRLOOM_SPARE] = fds[CONNECT_SPARE];
    return call_host();
}

static long take_welcome(void)
{
    static struct welcome welcome;
    ssize_t length = message_receive(state.awaited, &welcome, sizeof(welcome), state.heirlooms);
    state.awaited = descriptor_close(state.awaited);
    if (length != sizeof(welcome) || welcome.magic != GREETING_MAGIC)
        return length == -EMSGSIZE ? -EMFILE : -ECONNRESET;
    welcome.refusal[sizeof(welcome.refusal) - 1] = '\0';
    if (welcome.refusal[0]) {
        SAY("warning: ", guest.name, " cannot fork: ", welcome.refusal);
        return -EDQUOT;
    }
    /* The child inherits this mapping, and with it the lease. */
    state.lease = own_map_file(state.heirlooms[WELCOME_LEASE], PAGE_BYTES, PROT_NONE);
    state.heirlooms[WELCOME_LEASE] = descriptor_close(state.heirlooms[WELCOME_LEASE]);
    if (!state.lease || os_advise((uintptr_t)state.lease, PAGE_BYTES, MADV_DOFORK) < 0)
        return -EMFILE;
    state.identity = welcome.identity;
    state.stage = READY;
    return 0;
}

long clone_advance(uint64_t patience_ns)
{
    /* A new host makes a clone only for a guest that it has taken back. */
    if (state.stage == IDLE && !link_is_up())
        return -EINPROGRESS;
    state.was_slow = true;
    long error = state.stage == IDLE ? begin() : 0;
    while (!error && state.stage != READY && descriptor_await(state.awaited, patience_ns))
        error = state.stage == GREETED ? take_welcome() : take_connection();
    if (!error)
        return state.stage == READY ? 0 : -EINPROGRESS;
    clone_end_in_parent();
    return error == -EDQUOT ? -EAGAIN : error == -EMFILE ? error : -EINPROGRESS;
}

bool clone_was_slow(void)
{
    return state.was_slow;
}

void clone_bequeath(int end)
{
    /* The records go last: a child that has them has all. */
    for (int i = HEIRLOOMS; i-- > 0;) {
        if (end >= 0 && !parcel_put(end, i, state.heirlooms[i]))
            end = -1;
        state.heirlooms[i] = descriptor_close(state.heirlooms[i]);
    }
}

void clone_end_in_parent(void)
{
    if (state.stage == IDLE)
        return;
    clone_bequeath(-1);
    state.awaited = descriptor_close(state.awaited);
    if (state.lease)
        own_unmap_latest(state.lease, PAGE_BYTES);
    state.lease = NULL;
    state.stage = IDLE;
}

struct guest_identity clone_end_in_child(void)
{
    os_advise((uintptr_t)state.lease, PAGE_BYTES, MADV_DONTFORK);
    state.lease = NULL;
    state.stage = IDLE;
    return state.identity;
}

void *clone_lease(void)
{
    return state.lease;
}
