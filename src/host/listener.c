#include "host/listener.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/message.h"
#include "host/admission.h"
#include "host/control.h"

#define MAX_PEERS 256
#define PEER_PATIENCE_NS SECONDS(10)
#define INHERITED_LISTENER 3

bool peer_is_operator(const struct peer *peer)
{
    return peer->credentials.uid == 0 || peer->credentials.uid == geteuid();
}

int peer_release(struct peer *peer)
{
    struct host *host = peer->host;
    int socket = peer->watch.fd;
    if (peer->is_draining)
        vault_stop_waiting(host->vault, &peer->drain);
    loop_unwatch(host->loop, &peer->watch);
    loop_stop_timer(host->loop, &peer->deadline);
    TAILQ_REMOVE(&host->peers, peer, link);
    host->peer_count--;
    free(peer);
    return socket;
}

void peer_close(struct peer *peer)
{
    close(peer_release(peer));
}

static void refuse(struct peer *peer)
{
    peer->host->refused_peers++;
    peer_close(peer);
}

static void on_deadline(struct timer *timer)
{
    refuse(CONTAINER_OF(timer, struct peer, deadline));
}

static void on_first_message(struct watch *watch, uint32_t events)
{
    (void)events;
    struct peer *peer = CONTAINER_OF(watch, struct peer, watch);
    union {
        struct greeting greeting;
        char text[4096];
    } message;
    int fds[MESSAGE_MAX_FDS];
    ssize_t length = message_receive(watch->fd, &message, sizeof(message), fds);
    if (length == -EAGAIN)
        return;
    if (length == 0 || peer->is_draining)
        peer_close(peer);
    else if (length >= 8 && message.greeting.magic == GREETING_MAGIC)
        admission_greet(peer, &message.greeting, (size_t)length, fds[0]);
    else if (length > 0 && peer->is_trusted)
        control_serve(peer, message.text, (size_t)length);
    else
        refuse(peer);
    message_close_fds(fds);
}

/* The oldest silent peer makes way, so that silent ones cannot keep guests out. */
static void make_way(struct host *host)
{
    struct peer *peer;
    TAILQ_FOREACH (peer, &host->peers, link) {
        if (!peer->is_draining) {
            refuse(peer);
            return;
        }
    }
}

static void on_connection(struct watch *watch, uint32_t events)
{
    (void)events;
    struct listener *listener = CONTAINER_OF(watch, struct listener, watch);
    struct host *host = listener->host;
    int socket = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (host->peer_count >= MAX_PEERS || (socket < 0 && errno == EMFILE))
        make_way(host);
    if (socket < 0)
        return;
    struct peer *peer = must_allocate(1, sizeof(*peer));
    socklen_t length = sizeof(peer->credentials);
    peer->host = host;
    peer->credentials.uid = (uid_t)-1;
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer->credentials, &length);
    peer->is_trusted = !listener->is_open_to_all || peer_is_operator(peer);
    peer->watch = (struct watch){.fd = socket, .ready = on_first_message};
    peer->deadline.expired = on_deadline;
    TAILQ_INSERT_TAIL(&host->peers, peer, link);
    host->peer_count++;
    loop_watch(host->loop, &peer->watch, EPOLLIN);
    loop_start_timer(host->loop, &peer->deadline, PEER_PATIENCE_NS);
}

static void start_listening(struct host *host, size_t index, int socket, bool is_open_to_all)
{
    struct listener *listener = &host->listeners[index];
    *listener = (struct listener){{.fd = socket, .ready = on_connection}, host, is_open_to_all};
    fcntl(socket, F_SETFD, FD_CLOEXEC);
    fcntl(socket, F_SETFL, O_NONBLOCK);
    loop_watch(host->loop, &listener->watch, EPOLLIN);
}

static const char *clear_stale_socket(const char *path)
{
    struct stat status;
    if (lstat(path, &status) != 0)
        return NULL;
    if (!S_ISSOCK(status.st_mode))
        return "a file that is not a socket has that name; choose another";
    int socket = unix_connect(path, SOCK_SEQPACKET | SOCK_NONBLOCK);
    if (socket >= 0)
        close(socket);
    if (socket != -ECONNREFUSED)
        return "something is already listening there; stop it, or choose another name";
    unlink(path);
    return NULL;
}

static const char *listen_on_path(struct host *host)
{
    const char *path = host->options->listen, *group_name = host->options->socket_group;
    const struct group *group = NULL;
    gid_t group_id = (gid_t)-1;
    if (group_name && !(group = getgrnam(group_name)))
        return "the Unix group of --socket-group does not exist; create it";
    if (group)
        group_id = group->gr_gid;
    if (path[0] == '@')
        return "an abstract socket has no permissions; give a path";
    const char *problem = clear_stale_socket(path);
    if (problem)
        return problem;
    mode_t old_mask = umask(0177);
    int socket = unix_listen(path, SOCK_SEQPACKET);
    umask(old_mask);
    if (socket < 0)
        return socket == -ENAMETOOLONG ? "the name is longer than 107 bytes; choose a shorter one"
                                       : strerror(-socket);
    start_listening(host, 0, socket, false);
    if (group && (chown(path, (uid_t)-1, group_id) != 0 || chmod(path, 0660) != 0))
        return "this user is not in the Unix group of --socket-group; add it";
    return NULL;
}

static void listen_on_abstract_name(struct host *host)
{
    uint64_t name[4];
    state_seal(&host->state, "address", 7, (uint8_t *)name);
    snprintf(host->address, sizeof(host->address), "@memblade-%016llx",
             (unsigned long long)name[0]);
    int socket = unix_listen(host->address, SOCK_SEQPACKET);
    if (socket >= 0)
        start_listening(host, 1, socket, true);
    else
        log_warning("guests that drop privileges or chroot cannot reach this host: %s: %s",
                    host->address, strerror(-socket));
}

bool listeners_open(struct host *host)
{
    if (host->options->is_private) {
        start_listening(host, 1, INHERITED_LISTENER, true);
        return true;
    }
    const char *problem = listen_on_path(host);
    if (problem)
        log_error("cannot listen on %s: %s", host->options->listen, problem);
    else
        listen_on_abstract_name(host);
    return !problem;
}

void listeners_close(struct host *host)
{
    for (struct peer *next, *peer = TAILQ_FIRST(&host->peers); peer; peer = next) {
        next = TAILQ_NEXT(peer, link);
        peer_close(peer);
    }
    if (host->listeners[0].watch.active)
        unlink(host->options->listen);
    for (size_t i = 0; i < COUNT_OF(host->listeners); i++) {
        struct watch *watch = &host->listeners[i].watch;
        if (watch->active) {
            loop_unwatch(host->loop, watch);
            close(watch->fd);
        }
    }
}
