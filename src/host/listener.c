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
#include "host/export_greeting.h"

#define MAX_CALLERS 256
#define CALLER_PATIENCE_NS SECONDS(10)
#define INHERITED_LISTENER 3

bool caller_is_operator(const struct caller *caller)
{
    return caller->credentials.uid == 0 || caller->credentials.uid == geteuid();
}

int caller_release(struct caller *caller)
{
    struct host *host = caller->host;
    int socket = caller->watch.fd;
    if (caller->is_draining)
        vault_stop_waiting(host->vault, &caller->drain);
    loop_unwatch(host->loop, &caller->watch);
    loop_stop_timer(host->loop, &caller->deadline);
    TAILQ_REMOVE(&host->callers, caller, link);
    host->caller_count--;
    free(caller);
    return socket;
}

void caller_close(struct caller *caller)
{
    close(caller_release(caller));
}

static void refuse(struct caller *caller)
{
    caller->host->refused_peers++;
    caller_close(caller);
}

static void on_deadline(struct timer *timer)
{
    refuse(CONTAINER_OF(timer, struct caller, deadline));
}

static void on_first_message(struct watch *watch, uint32_t events)
{
    (void)events;
    struct caller *caller = CONTAINER_OF(watch, struct caller, watch);
    union {
        struct greeting greeting;
        struct export_greeting export;
        char text[4096];
    } message;
    int fds[MESSAGE_MAX_FDS];
    ssize_t length = message_receive(watch->fd, &message, sizeof(message), fds);
    if (length == -EAGAIN)
        return;
    if (length == 0 || caller->is_draining)
        caller_close(caller);
    else if (length >= 8 && message.greeting.magic == GREETING_MAGIC)
        admission_greet(caller, &message.greeting, (size_t)length, fds[0]);
    else if (length >= 8 && message.export.magic == EXPORT_GREETING_MAGIC)
        export_greet(caller, &message.export, (size_t)length, fds[0]);
    else if (length > 0 && caller->is_trusted)
        control_serve(caller, message.text, (size_t)length);
    else
        refuse(caller);
    message_close_fds(fds);
}

/* The oldest silent caller makes way, so that silent ones cannot keep guests out. */
static void make_way(struct host *host)
{
    struct caller *caller;
    TAILQ_FOREACH (caller, &host->callers, link) {
        if (!caller->is_draining) {
            refuse(caller);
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
    if (host->caller_count >= MAX_CALLERS || (socket < 0 && errno == EMFILE))
        make_way(host);
    if (socket < 0)
        return;
    struct caller *caller = must_allocate(1, sizeof(*caller));
    socklen_t length = sizeof(caller->credentials);
    caller->host = host;
    caller->credentials.uid = (uid_t)-1;
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &caller->credentials, &length);
    caller->is_trusted = !listener->is_open_to_all || caller_is_operator(caller);
    caller->watch = (struct watch){.fd = socket, .ready = on_first_message};
    caller->deadline.expired = on_deadline;
    TAILQ_INSERT_TAIL(&host->callers, caller, link);
    host->caller_count++;
    loop_watch(host->loop, &caller->watch, EPOLLIN);
    loop_start_timer(host->loop, &caller->deadline, CALLER_PATIENCE_NS);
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
