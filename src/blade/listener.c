#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/closer.h"
#include "base/fault_points.h"
#include "base/log.h"
#include "base/message.h"
#include "blade/server.h"
#include "net/fabric.h"

#ifndef SO_PASSRIGHTS
#define SO_PASSRIGHTS 83 /* Linux 6.16 */
#endif

#define SOCKET_FLAGS (SOCK_NONBLOCK | SOCK_CLOEXEC)
#define ACCEPT_PAUSE MILLISECONDS(100)

struct listener {
    struct server *server;
    struct wire_uri uri;
    struct watch watch;
    struct timer resume;
    struct fabric_listener *fabric;
    ino_t inode; /* of the socket file that we made, or 0 */
    enum wire_socket_kind kind;
    uint64_t warned_ns;
};

/* The socket file's mode decides who may connect. Each other user is a tenant of its own. */
static void identify_local(const struct listener *listener, int fd, struct origin *origin)
{
    struct ucred user;
    socklen_t length = sizeof(user);
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &user, &length))
        return;
    snprintf(origin->address, sizeof(origin->address), "process %d of user %u", user.pid, user.uid);
    origin->is_operator = user.uid == 0 || user.uid == geteuid();
    if (origin->is_operator)
        snprintf(origin->tenant, sizeof(origin->tenant), "shm:operator");
    else if (listener->uri.host[0] != '@')
        snprintf(origin->tenant, sizeof(origin->tenant), "shm:%u", user.uid);
}

static void pause_accepting(struct listener *listener)
{
    loop_unwatch(listener->server->loop, &listener->watch);
    loop_start_timer(listener->server->loop, &listener->resume, ACCEPT_PAUSE);
}

static void cope_with(struct listener *listener, int error)
{
    struct server *server = listener->server;
    if (error == EAGAIN || error == ECONNABORTED || error == EINTR)
        return;
    const char *cause =
        error == EMFILE ? "the blade is out of descriptors: raise ulimit -n" : strerror(error);
    if (error == EMFILE && connections_shed(server, cause))
        return;
    if (log_is_due(&listener->warned_ns))
        log_warning("cannot accept a connection: %s", cause);
    pause_accepting(listener);
}

static void on_connection(struct watch *watch, uint32_t events)
{
    (void)events;
    struct listener *listener = CONTAINER_OF(watch, struct listener, watch);
    struct loop *loop = listener->server->loop;
    if (listener->kind == WIRE_SOCKET_UNIX_WARY && closer_is_behind()) {
        pause_accepting(listener);
        return;
    }
    struct sockaddr_storage address;
    socklen_t length = sizeof(address);
    int fd = accept4(watch->fd, (struct sockaddr *)&address, &length, SOCKET_FLAGS);
    if (fd < 0) {
        cope_with(listener, errno);
        return;
    }
    struct origin origin = {.transport = listener->uri.transport};
    bool is_local = origin.transport == WIRE_SHM;
    if (is_local)
        identify_local(listener, fd, &origin);
    else
        getnameinfo((struct sockaddr *)&address, length, origin.address, sizeof(origin.address),
                    NULL, 0, NI_NUMERICHOST);
    connection_accept(listener->server, wire_socket_open(loop, fd, listener->kind), &origin);
}

static void on_resume(struct timer *timer)
{
    struct listener *listener = CONTAINER_OF(timer, struct listener, resume);
    loop_watch(listener->server->loop, &listener->watch, EPOLLIN);
}

static void on_fabric_link(void *user, struct wire_link *link, const char *address)
{
    struct origin origin = {.transport = WIRE_OFI};
    snprintf(origin.address, sizeof(origin.address), "%s", address);
    connection_accept(user, link, &origin);
}

/* Removes a socket that a dead blade left, and nothing else. */
static const char *clear_path(const char *path)
{
    struct stat status;
    if (path[0] == '@' || lstat(path, &status))
        return NULL;
    if (!S_ISSOCK(status.st_mode))
        return "that file exists and is not a socket; name another";
    int fd = unix_connect(path, SOCK_STREAM | SOCK_NONBLOCK);
    if (fd >= 0)
        close(fd);
    if (fd != -ECONNREFUSED)
        return "something is listening there already; stop it, or name another socket";
    unlink(path);
    return NULL;
}

/* Closing a descriptor that a peer has sent can block for as long as it likes. Newer kernels can
 * refuse them at the sender. An embedded blade's only peer is its host. */
static enum wire_socket_kind guard_against_fds(const struct server *server, int fd)
{
    bool can_refuse = !fault_point(getenv(FAULTS_VARIABLE), "no-passrights") &&
                      setsockopt(fd, SOL_SOCKET, SO_PASSRIGHTS, &(int){0}, sizeof(int)) == 0;
    if (can_refuse || server->is_embedded)
        return WIRE_SOCKET_UNIX;
    closer_start();
    return WIRE_SOCKET_UNIX_WARY;
}

static const char *listen_locally(struct listener *listener)
{
    const char *path = listener->uri.host;
    const char *problem = clear_path(path);
    if (problem)
        return problem;
    struct sockaddr_un address;
    int length = unix_address(path, &address);
    int fd = listener->watch.fd = socket(AF_UNIX, SOCK_STREAM | SOCKET_FLAGS, 0);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, (socklen_t)length))
        return strerror(errno);
    listener->kind = guard_against_fds(listener->server, fd);
    struct stat status;
    if (path[0] != '@') {
        if (chmod(path, 0660) || lstat(path, &status))
            return strerror(errno);
        listener->inode = status.st_ino;
    }
    return listen(fd, SOMAXCONN) ? strerror(errno) : NULL;
}

static int listen_at(const struct addrinfo *address)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCKET_FLAGS, 0);
    if (fd < 0)
        return -errno;
    int on = 1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
    if (bind(fd, address->ai_addr, address->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

static const char *listen_on_tcp(struct listener *listener)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    struct addrinfo *found;
    int error = getaddrinfo(listener->uri.host, listener->uri.port, &hints, &found);
    if (error)
        return gai_strerror(error);
    int fd = -EADDRNOTAVAIL;
    for (const struct addrinfo *at = found; at && fd < 0 && fd != -EADDRINUSE; at = at->ai_next)
        fd = listen_at(at);
    freeaddrinfo(found);
    listener->watch.fd = fd;
    return fd < 0 ? strerror(-fd) : NULL;
}

static bool start(struct listener *listener, const char *text)
{
    struct server *server = listener->server;
    if (listener->uri.transport == WIRE_OFI) {
        listener->fabric = wire_fabric_listen(server->loop, &listener->uri, on_fabric_link, server);
        return listener->fabric != NULL;
    }
    const char *problem =
        listener->uri.transport == WIRE_SHM ? listen_locally(listener) : listen_on_tcp(listener);
    if (problem)
        log_error("cannot listen on %s: %s", text, problem);
    else
        on_resume(&listener->resume);
    return !problem;
}

struct listener *listener_open(struct server *server, const char *text, const struct wire_uri *uri)
{
    struct listener *listener = must_allocate(1, sizeof(*listener));
    listener->server = server;
    listener->uri = *uri;
    listener->watch = (struct watch){.fd = -1, .ready = on_connection};
    listener->resume.expired = on_resume;
    if (start(listener, text))
        return listener;
    listener_close(listener);
    return NULL;
}

void listener_close(struct listener *listener)
{
    struct stat status;
    if (listener->inode && lstat(listener->uri.host, &status) == 0 &&
        status.st_ino == listener->inode)
        unlink(listener->uri.host);
    loop_stop_timer(listener->server->loop, &listener->resume);
    loop_unwatch(listener->server->loop, &listener->watch);
    if (listener->kind == WIRE_SOCKET_UNIX_WARY)
        closer_hang_up(listener->watch.fd);
    else if (listener->watch.fd >= 0)
        close(listener->watch.fd);
    if (listener->fabric)
        wire_fabric_stop_listening(listener->fabric);
    free(listener);
}
