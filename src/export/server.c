#include "export/server.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/message.h"
#include "base/swap_safety.h"
#include "export/client.h"

#define MAX_CONNECTIONS 64
#define READY_CONNECTIONS 16 /* their memory is there from the start, and the others' once used */

struct connection {
    struct watch watch;
    uint64_t serial;
    struct client *client;
};

static struct {
    struct loop *loop;
    const char *path;
    const char *name;
    struct watch listener;
    struct connection connections[MAX_CONNECTIONS];
    uint64_t accepted;
    size_t turn;
    bool was_active;
    uint64_t warned_ns;
} server;

static void hang_up(struct connection *connection)
{
    client_end(connection->client);
    loop_unwatch(server.loop, &connection->watch);
    close(connection->watch.fd);
}

static void receive(struct connection *connection)
{
    struct client *client = connection->client;
    struct iovec room = client_input_room(client);
    if (room.iov_len == 0)
        return;
    ssize_t length = recv(connection->watch.fd, room.iov_base, room.iov_len, 0);
    if (length > 0)
        client->input_end += (size_t)length;
    else if (length == 0 || (errno != EAGAIN && errno != ENOMEM && errno != ENOBUFS))
        client->has_sent_all = true;
}

/* Works and sends in turn. Returns whether the socket is full. */
static bool work(struct connection *connection)
{
    struct client *client = connection->client;
    struct iovec pieces[2 * CLIENT_REPLIES];
    for (;;) {
        client_advance(client);
        struct msghdr message = {.msg_iov = pieces, .msg_iovlen = client_output(client, pieces)};
        if (message.msg_iovlen == 0 || client->stage == STAGE_BROKEN)
            return false;
        ssize_t sent = sendmsg(connection->watch.fd, &message, MSG_NOSIGNAL);
        if (sent < 0 && errno != EAGAIN && errno != ENOMEM && errno != ENOBUFS)
            client->stage = STAGE_BROKEN;
        if (sent < 0)
            return true;
        client_note_sent(client, (size_t)sent);
    }
}

static void serve(struct connection *connection)
{
    uint32_t events = work(connection) ? EPOLLOUT : 0;
    if (client_is_finished(connection->client))
        hang_up(connection);
    else
        loop_watch(server.loop, &connection->watch,
                   events | (client_input_room(connection->client).iov_len ? EPOLLIN : 0));
}

static void on_ready(struct watch *watch, uint32_t events)
{
    struct connection *connection = CONTAINER_OF(watch, struct connection, watch);
    server.was_active = true;
    if (events & EPOLLIN)
        receive(connection);
    serve(connection);
    if (watch->active && events & (EPOLLHUP | EPOLLERR))
        hang_up(connection);
}

void server_advance(void)
{
    /* The first to be served gets the room that has come free, so they take turns. */
    size_t start = server.turn;
    bool is_first = true;
    for (size_t i = 1; i <= MAX_CONNECTIONS; i++) {
        size_t index = (start + i) % MAX_CONNECTIONS;
        if (!server.connections[index].watch.active)
            continue;
        server.turn = is_first ? index : server.turn;
        is_first = false;
        serve(&server.connections[index]);
    }
}

bool server_was_active(void)
{
    bool was_active = server.was_active;
    server.was_active = false;
    return was_active;
}

/* The oldest that is still negotiating makes way, so that silent ones cannot keep others out. */
static struct connection *find_room(void)
{
    struct connection *oldest = NULL;
    for (size_t i = 0; i < MAX_CONNECTIONS; i++) {
        struct connection *connection = &server.connections[i];
        if (!connection->watch.active)
            return connection;
        if (connection->client->stage < STAGE_REQUESTS &&
            (!oldest || connection->serial < oldest->serial))
            oldest = connection;
    }
    if (oldest)
        hang_up(oldest);
    return oldest;
}

static void on_connection(struct watch *watch, uint32_t events)
{
    (void)events;
    int fd = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    struct connection *connection = fd < 0 ? NULL : find_room();
    if (fd >= 0 && !connection) {
        if (log_is_due(&server.warned_ns))
            log_warning("refused a client, since %d are connected; close some", MAX_CONNECTIONS);
        close(fd);
    }
    if (!connection)
        return;
    swap_safety_populate(connection->client, sizeof(struct client), true);
    client_begin(connection->client, server.name);
    connection->serial = server.accepted++;
    connection->watch = (struct watch){.fd = fd, .ready = on_ready};
    serve(connection);
}

static const char *find_obstacle(const struct export_options *options)
{
    struct stat status;
    if (options->socket_group && !getgrnam(options->socket_group))
        return "the Unix group of --socket-group does not exist; create it";
    if (options->listen[0] == '@')
        return "an abstract socket has no permissions; give a path";
    if (lstat(options->listen, &status) != 0)
        return NULL;
    if (!S_ISSOCK(status.st_mode))
        return "a file that is not a socket has that name; choose another";
    int fd = unix_connect(options->listen, SOCK_STREAM | SOCK_NONBLOCK);
    if (fd >= 0)
        close(fd);
    return fd == -ECONNREFUSED
               ? NULL
               : "something is already listening there; stop it, or choose another name";
}

static bool report(const struct export_options *options, const char *problem)
{
    if (problem)
        log_error("cannot listen on %s: %s", options->listen, problem);
    return !problem;
}

bool server_can_open(const struct export_options *options)
{
    return report(options, find_obstacle(options));
}

static const char *start_listening(const struct export_options *options)
{
    const struct group *group = options->socket_group ? getgrnam(options->socket_group) : NULL;
    unlink(options->listen);
    mode_t old_mask = umask(0177);
    int fd = unix_listen(options->listen, SOCK_STREAM | SOCK_NONBLOCK);
    umask(old_mask);
    if (fd < 0)
        return strerror(-fd);
    server.listener = (struct watch){.fd = fd, .ready = on_connection};
    loop_watch(server.loop, &server.listener, EPOLLIN);
    if (group && (chown(options->listen, (uid_t)-1, group->gr_gid) || chmod(options->listen, 0660)))
        return "this user is not in the Unix group of --socket-group; add it";
    return NULL;
}

bool server_open(struct loop *loop, const struct export_options *options, const char *name)
{
    server.loop = loop;
    server.path = options->listen;
    server.name = name;
    struct client *clients = must_allocate(MAX_CONNECTIONS, sizeof(*clients));
    swap_safety_populate(clients, READY_CONNECTIONS * sizeof(*clients), true);
    for (size_t i = 0; i < MAX_CONNECTIONS; i++)
        server.connections[i].client = &clients[i];
    return server_can_open(options) && report(options, start_listening(options));
}

void server_close(void)
{
    if (server.listener.active)
        unlink(server.path);
}
