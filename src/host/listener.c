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
#include "base/closer.h"
#include "base/log.h"
#include "base/message.h"
#include "host/admission.h"
#include "host/control.h"
#include "host/export_greeting.h"

#define INHERITED_LISTENER 3
#define PAUSE_NS MILLISECONDS(10)

static void on_first_message(struct watch *watch, uint32_t events)
{
    (void)events;
    struct caller *caller = CONTAINER_OF(watch, struct caller, watch);
    union {
        struct greeting greeting;
        struct export_greeting export;
        char text[4096];
    } message;
    int fd;
    ssize_t length =
        closer_receive(watch->fd, &message, sizeof(message), &fd, &caller->credentials);
    uid_t sender = caller->credentials.uid;
    if (length == -EAGAIN)
        return;
    rescue_if_deleted(caller->host, false);
    if (length == 0 || caller_has_spoken(caller))
        caller_close(caller);
    else if (length >= 8 && message.greeting.magic == GREETING_MAGIC)
        admission_greet(caller, &message.greeting, (size_t)length, fd);
    else if (length >= 8 && message.export.magic == EXPORT_GREETING_MAGIC)
        export_greet(caller, &message.export, (size_t)length, fd);
    else if (length > 0 && caller->is_trusted)
        control_serve(caller, message.text, (size_t)length);
    else
        caller_refuse(caller);
    closer_close(fd, sender);
}

static void watch_listeners(struct host *host, uint32_t events)
{
    for (size_t i = 0; i < COUNT_OF(host->listeners); i++)
        if (host->listeners[i].watch.active)
            loop_watch(host->loop, &host->listeners[i].watch, events);
}

static void on_pause_over(struct timer *timer)
{
    watch_listeners(CONTAINER_OF(timer, struct host, upkeep.listen_again), EPOLLIN);
}

/* Connections wait in the kernel meanwhile. */
static void pause_listening(struct host *host)
{
    watch_listeners(host, 0);
    host->upkeep.listen_again.expired = on_pause_over;
    loop_start_timer(host->loop, &host->upkeep.listen_again, PAUSE_NS);
}

static void on_connection(struct watch *watch, uint32_t events)
{
    (void)events;
    struct listener *listener = CONTAINER_OF(watch, struct listener, watch);
    struct host *host = listener->host;
    if (closer_is_behind()) {
        pause_listening(host);
        return;
    }
    int socket = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (socket < 0 && errno != EAGAIN && errno != ECONNABORTED) {
        quota_note(host, "the host cannot accept a connection: %s; raise its `ulimit -n`",
                   strerror(errno));
        callers_make_way(host);
        pause_listening(host);
    }
    if (socket < 0)
        return;
    struct ucred credentials = {.uid = (uid_t)-1};
    socklen_t length = sizeof(credentials);
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &credentials, &length);
    struct caller *caller = caller_add(host, socket, credentials, on_first_message);
    caller->is_trusted = !listener->is_open_to_all || caller_is_operator(caller);
    caller->is_neighbour = listener->is_open_to_all;
}

/* Anything else could block a sender, or lend our credentials to a message for some service. */
static bool is_end_of_a_pair(int fd)
{
    int domain = 0;
    struct sockaddr_un address;
    socklen_t length = sizeof(domain), address_length = sizeof(address);
    return getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &domain, &length) == 0 && domain == AF_UNIX &&
           getpeername(fd, (struct sockaddr *)&address, &address_length) == 0 &&
           address_length == sizeof(address.sun_family);
}

void listeners_connect(struct host *host, int reply, uid_t user, bool is_neighbour)
{
    int type = SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, ends[2], on = 1;
    if (!is_end_of_a_pair(reply) || closer_is_behind() || socketpair(AF_UNIX, type, 0, ends) != 0)
        return;
    /* SO_PEERCRED would name us, so the greeting has to say who sent it. */
    setsockopt(ends[0], SOL_SOCKET, SO_PASSCRED, &on, sizeof(on));
    struct ucred credentials = {.uid = user, .gid = (gid_t)-1};
    caller_add(host, ends[0], credentials, on_first_message)->is_neighbour = is_neighbour;
    int fds[] = {
        [CONNECT_SOCKET] = ends[1], [CONNECT_SPARE] = is_neighbour ? socket(AF_UNIX, type, 0) : -1};
    struct note note = {.kind = NOTE_CONNECT};
    message_send_now(reply, &note, sizeof(note), fds, fds[CONNECT_SPARE] < 0 ? 1 : 2);
    for (size_t i = 0; i < COUNT_OF(fds); i++)
        closer_close(fds[i], user);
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
    for (struct caller *next, *caller = TAILQ_FIRST(&host->callers); caller; caller = next) {
        next = TAILQ_NEXT(caller, link);
        caller_close(caller);
    }
    loop_stop_timer(host->loop, &host->upkeep.listen_again);
    if (host->listeners[0].watch.active)
        unlink(host->options->listen);
    for (size_t i = 0; i < COUNT_OF(host->listeners); i++) {
        struct watch *watch = &host->listeners[i].watch;
        if (watch->active) {
            loop_unwatch(host->loop, watch);
            closer_close(watch->fd, geteuid()); /* no shutdown: a keeper may share it */
        }
    }
}
