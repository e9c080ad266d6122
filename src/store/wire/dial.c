#include "store/wire/dial.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/message.h"
#include "net/fabric.h"
#include "store/wire/owner.h"

#define WIRE_UNTRUSTED (-ENOTUNIQ) /* an error that no socket call gives */
#define LOOKUP_POLL_NS MILLISECONDS(10)

bool wire_route_open(struct wire_route *route, struct loop *loop, const char *uri,
                     const char *key_file, bool insecure)
{
    *route = (struct wire_route){.loop = loop};
    if (!wire_uri_parse(uri, &route->uri))
        return false;
    if (route->uri.transport == WIRE_SHM || !key_file || insecure)
        return true;
    route->keys = wire_keys_open(key_file, false);
    return route->keys != NULL;
}

void wire_route_close(struct wire_route *route)
{
    wire_route_stop_resolving(route);
    wire_keys_close(route->keys);
}

void wire_route_stop_resolving(struct wire_route *route)
{
    loop_stop_timer(route->loop, &route->poll);
    lookup_abandon(route->lookup);
    route->lookup = NULL;
}

static void poll_lookup(struct timer *timer)
{
    struct wire_route *route = CONTAINER_OF(timer, struct wire_route, poll);
    if (!lookup_finish(&route->lookup, 0, &route->addresses)) {
        loop_start_timer(route->loop, timer, LOOKUP_POLL_NS);
        return;
    }
    char problem[WIRE_PROBLEM_BYTES];
    snprintf(problem, sizeof(problem), "cannot look up its name: %s", route->addresses.problem);
    route->untried = excess_u64(route->addresses.count_of_both_families, 1);
    route->resolved(route->user, route->addresses.count ? NULL : problem);
}

void wire_route_resolve(struct wire_route *route, void (*done)(void *user, const char *problem),
                        void *user)
{
    route->untried = route->current = 0;
    if (route->uri.transport == WIRE_SHM) {
        done(user, NULL);
        return;
    }
    route->resolved = done;
    route->user = user;
    route->lookup = lookup_start(route->uri.host);
    route->poll.expired = poll_lookup;
    poll_lookup(&route->poll);
}

bool wire_route_advance(struct wire_route *route)
{
    if (route->untried == 0)
        return false;
    route->untried--;
    route->current++;
    return true;
}

static int connect_tcp(const char *address, const char *port)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM,
                             .ai_flags = AI_NUMERICSERV | AI_NUMERICHOST};
    struct addrinfo *found;
    if (getaddrinfo(address, port, &hints, &found))
        return -EADDRNOTAVAIL;
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool failed =
        fd < 0 || (connect(fd, found->ai_addr, found->ai_addrlen) && errno != EINPROGRESS);
    int error = -errno;
    freeaddrinfo(found);
    if (failed && fd >= 0)
        close(fd);
    return failed ? error : fd;
}

static struct wire_link *connect_link(struct wire_route *route, bool carries_pages)
{
    const char *address = route->addresses.text[route->current];
    if (route->uri.transport == WIRE_OFI)
        return wire_fabric_connect(route->loop, &route->uri, address);
    bool is_local = route->uri.transport == WIRE_SHM;
    int fd = is_local ? unix_connect(route->uri.host, SOCK_STREAM | SOCK_NONBLOCK)
                      : connect_tcp(address, route->uri.port);
    if (fd >= 0 && is_local && carries_pages && !owner_is_trusted(fd, route->uri.host)) {
        close(fd);
        fd = WIRE_UNTRUSTED;
    }
    if (fd < 0) {
        errno = -fd;
        return NULL;
    }
    return wire_socket_open(route->loop, fd,
                            is_local ? WIRE_SOCKET_UNIX_TAKING_FDS : WIRE_SOCKET_TCP);
}

struct wire_stream *wire_route_dial(struct wire_route *route, struct wire_hello hello,
                                    const struct wire_handlers *handlers, void *user)
{
    struct wire_link *link = connect_link(route, hello.role != WIRE_ADMIN);
    if (!link)
        return NULL;
    struct wire_stream *stream =
        wire_stream_open(route->loop, link, false, route->keys, handlers, user);
    hello.magic = WIRE_MAGIC;
    hello.version = WIRE_VERSION;
    wire_stream_send(stream, (struct wire_header){.type = WIRE_HELLO, .length = sizeof(hello)},
                     &hello);
    return stream;
}

const char *wire_explain(int error)
{
    switch (-error) {
    case 0:
    case ENODATA:
        return "the connection was closed; see the blade's log";
    case ENOENT:
    case ECONNREFUSED:
        return "nothing is listening there; start `memblade blade`, or check the address";
    case EACCES:
        return "permission denied; join the group of the blade's socket";
    case EMFILE:
        return "the host is out of descriptors; raise ulimit -n";
    case -WIRE_UNTRUSTED:
        return "its socket belongs to another user, in a place where anybody could have put it, "
               "so it gets no pages; move it to a folder that root has made for that user";
    case ETIMEDOUT:
        return "it did not answer in time; check the blade and the network";
    case EKEYREJECTED:
        return "the key was not accepted; pass --key-file with one of the blade's keys";
    case EBADMSG:
        return "a TLS record was altered on the way; check the network";
    case EMSGSIZE:
    case EPROTO:
        return "its reply is not in memblade's protocol; check the address";
    default:
        return strerror(-error);
    }
}
