#include "store/wire/dial.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/message.h"
#include "net/fabric.h"

/* getaddrinfo() blocks and cannot be interrupted, so it gets a thread, which may outlive the
 * route. Whichever of the two lets go last frees this. */
struct wire_lookup {
    atomic_int holders;
    atomic_int error; /* stored last: it publishes `found` */
    struct addrinfo *found;
    struct wire_uri uri;
    struct watch watch;
    struct wire_route *route;
    void (*done)(void *user, const char *problem);
    void *user;
};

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

static int find(const char *host, const char *port, int flags, struct addrinfo **found)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV | flags};
    return getaddrinfo(host, port, &hints, found);
}

static void keep_addresses(struct wire_route *route, const struct addrinfo *found)
{
    for (; found && route->address_count < COUNT_OF(route->addresses); found = found->ai_next)
        if (getnameinfo(found->ai_addr, found->ai_addrlen, route->addresses[route->address_count],
                        sizeof(route->addresses[0]), NULL, 0, NI_NUMERICHOST) == 0)
            route->address_count++;
}

static void let_go(struct wire_lookup *lookup)
{
    if (atomic_fetch_sub(&lookup->holders, 1) > 1)
        return;
    if (lookup->found)
        freeaddrinfo(lookup->found);
    if (lookup->watch.fd >= 0)
        close(lookup->watch.fd);
    free(lookup);
}

static void *look_up(void *argument)
{
    struct wire_lookup *lookup = argument;
    atomic_store(&lookup->error, find(lookup->uri.host, lookup->uri.port, 0, &lookup->found));
    eventfd_write(lookup->watch.fd, 1);
    let_go(lookup);
    return NULL;
}

void wire_route_stop_resolving(struct wire_route *route)
{
    if (!route->lookup)
        return;
    loop_unwatch(route->loop, &route->lookup->watch);
    let_go(route->lookup);
    route->lookup = NULL;
}

static void on_found(struct watch *watch, uint32_t events)
{
    (void)events;
    struct wire_lookup *lookup = CONTAINER_OF(watch, struct wire_lookup, watch);
    void (*done)(void *, const char *) = lookup->done;
    void *user = lookup->user;
    char problem[WIRE_PROBLEM_BYTES];
    int error = atomic_load(&lookup->error);
    if (error)
        snprintf(problem, sizeof(problem), "cannot look up its name: %s", gai_strerror(error));
    else
        keep_addresses(lookup->route, lookup->found);
    wire_route_stop_resolving(lookup->route);
    done(user, error ? problem : NULL);
}

static bool start_thread(struct wire_lookup *lookup)
{
    sigset_t all;
    sigset_t before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool started = pthread_create(&thread, NULL, look_up, lookup) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started)
        pthread_detach(thread);
    return started;
}

static void resolve_name(struct wire_route *route, void (*done)(void *, const char *), void *user)
{
    struct wire_lookup *lookup = must_allocate(1, sizeof(*lookup));
    *lookup = (struct wire_lookup){.holders = 2,
                                   .uri = route->uri,
                                   .watch = {.fd = eventfd(0, EFD_CLOEXEC), .ready = on_found},
                                   .route = route,
                                   .done = done,
                                   .user = user};
    if (lookup->watch.fd < 0 || !start_thread(lookup)) {
        lookup->holders = 1;
        let_go(lookup);
        done(user, "cannot start to look up its name: out of threads or descriptors");
        return;
    }
    route->lookup = lookup;
    loop_watch(route->loop, &lookup->watch, EPOLLIN);
}

void wire_route_resolve(struct wire_route *route, void (*done)(void *user, const char *problem),
                        void *user)
{
    route->address_count = route->current = 0;
    struct addrinfo *found;
    if (route->uri.transport == WIRE_SHM) {
        done(user, NULL);
    } else if (find(route->uri.host, route->uri.port, AI_NUMERICHOST, &found) == 0) {
        keep_addresses(route, found);
        freeaddrinfo(found);
        done(user, NULL);
    } else {
        resolve_name(route, done, user);
    }
}

bool wire_route_advance(struct wire_route *route)
{
    return ++route->current < route->address_count;
}

static int connect_tcp(const char *host, const char *port)
{
    struct addrinfo *found;
    if (find(host, port, AI_NUMERICHOST, &found))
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

static struct wire_link *connect_link(struct wire_route *route)
{
    const char *address = route->addresses[route->current];
    if (route->uri.transport == WIRE_OFI)
        return wire_fabric_connect(route->loop, &route->uri, address);
    bool is_local = route->uri.transport == WIRE_SHM;
    int fd = is_local ? unix_connect(route->uri.host, SOCK_STREAM | SOCK_NONBLOCK)
                      : connect_tcp(address, route->uri.port);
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
    struct wire_link *link = connect_link(route);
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
