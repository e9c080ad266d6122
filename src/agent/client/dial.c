/* An abstract name is looked up in the network namespace where the socket was made. So a spare
 * socket from the host's namespace reaches the next host from anywhere, and it needs no free
 * descriptor either. */
#include "agent/client/dial.h"

#include <errno.h>
#include <string.h>

#include "agent/core/guest.h"
#include "agent/os/descriptors.h"
#include "agent/os/sockets.h"

#define SPARES 4

static struct dialer {
    int passed; /* made by the host, and not yet greeted */
    int spares[SPARES];
    size_t spare_count;
    bool is_neighbour; /* the last call showed that we are in the host's network namespace */
    uint32_t host_user;
} state = {.passed = -1};

/* Anyone can take an abstract name while the host is down. */
static int keep_if_host(int fd)
{
    uint32_t user = socket_peer_user(fd);
    if (user == guest.ticket.terms.host_uid || (state.host_user && user == state.host_user))
        return fd;
    descriptor_close(fd);
    return -EPERM;
}

static int call_name(const char *name)
{
    int fd = name[0] ? socket_make() : -ENOENT;
    long error = fd < 0 ? fd : socket_connect(fd, name);
    if (error == 0)
        return keep_if_host(fd);
    descriptor_close(fd);
    return (int)error;
}

int dial_by_name(void)
{
    int fd = call_name(guest.ticket.address);
    return fd < 0 ? call_name(guest.ticket.path) : fd;
}

int dial_greet(int fd, struct greeting *greeting, const char *name, int channel_fd)
{
    if (fd < 0)
        return fd;
    greeting->magic = GREETING_MAGIC;
    greeting->protocol = GUEST_PROTOCOL;
    greeting->ticket = guest.ticket;
    memcpy(greeting->name, name, strnlen(name, NAME_ROOM - 1));
    ssize_t sent = message_send(fd, greeting, sizeof(*greeting), &channel_fd, channel_fd >= 0);
    if (sent >= 0)
        return fd;
    descriptor_close(fd);
    return (int)sent;
}

void dial_start(int connection, int spare)
{
    state = (struct dialer){.passed = connection, .host_user = state.host_user};
    if (connection >= 0)
        dial_note_host(connection);
    dial_add_spare(spare);
}

int dial_host(void)
{
    int fd = call_name(guest.ticket.address), passed = state.passed;
    state.is_neighbour = fd >= 0;
    state.passed = -1;
    if (fd < 0 && passed >= 0)
        return passed;
    descriptor_close(passed);
    if (fd >= 0)
        return fd;
    if (state.spare_count > 0 &&
        socket_connect(state.spares[state.spare_count - 1], guest.ticket.address) == 0)
        return keep_if_host(state.spares[--state.spare_count]);
    return guest.ticket.path[0] ? call_name(guest.ticket.path) : fd;
}

void dial_note_host(int connection)
{
    state.host_user = socket_peer_user(connection);
}

void dial_add_spare(int spare)
{
    if (spare >= 0 && state.spare_count < SPARES)
        state.spares[state.spare_count++] = spare;
    else
        descriptor_close(spare);
}

bool dial_restock(void)
{
    for (size_t i = state.spare_count; state.is_neighbour && i < SPARES; i++)
        dial_add_spare(descriptor_lift_or_close(socket_make()));
    return state.spare_count > 0;
}

int dial_ask(int link)
{
    int ends[2];
    long result = socket_make_pair(ends);
    if (result < 0)
        return (int)result;
    result =
        message_send(link, &(struct note){.kind = NOTE_CONNECT}, sizeof(struct note), &ends[1], 1);
    descriptor_close(ends[1]);
    if (result >= 0)
        return ends[0];
    descriptor_close(ends[0]);
    return (int)result;
}

void dial_collect(int asked, int fds[MESSAGE_MAX_FDS])
{
    struct note note;
    message_receive(asked, &note, sizeof(note), fds);
    descriptor_close(asked);
}
