#include "proto/control.h"

#include <errno.h>
#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/message.h"

#define LARGEST_ANSWER MIB(256)

static int connect_patiently(const char *name, uint64_t patience_ns)
{
    struct sockaddr_un address;
    int length = unix_address(name, &address);
    if (length < 0)
        return length;
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    struct timespec span = to_timespec(patience_ns);
    struct timeval patience = {span.tv_sec, span.tv_nsec / 1000};
    if (setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
        connect(fd, (struct sockaddr *)&address, (socklen_t)length) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

static json_t *load_answer(int memfd)
{
    struct stat status;
    if (fstat(memfd, &status) || (uint64_t)status.st_size > LARGEST_ANSWER)
        return NULL;
    size_t length = (size_t)status.st_size;
    char *text = must_allocate(length, 1);
    json_t *answer =
        file_read_at(memfd, text, length, 0) ? NULL : json_loadb(text, length, 0, NULL);
    free(text);
    return answer;
}

static int exchange(int fd, const char *request, json_t **answer)
{
    /* A host that refuses us may have answered and hung up already, so read on regardless. */
    ssize_t sent = message_send(fd, request, strlen(request), NULL, 0);
    if (sent < 0 && sent != -EPIPE && sent != -ECONNRESET)
        return (int)sent;
    char mark[256];
    int fds[MESSAGE_MAX_FDS];
    ssize_t length = message_receive(fd, mark, sizeof(mark), fds);
    if (length == -ECONNRESET)
        length = message_receive(fd, mark, sizeof(mark), fds);
    if (length <= 0)
        return length < 0 ? (int)length : -ECONNRESET;
    *answer = load_answer(fds[0]);
    message_close_fds(fds);
    return json_is_object(*answer) ? 0 : -EPROTO;
}

void control_explain(const char *socket, int cause, char *error, size_t room)
{
    struct stat status;
    const struct group *group = stat(socket, &status) ? NULL : getgrgid(status.st_gid);
    const char *members = group && group->gr_gid != 0 ? group->gr_name : NULL;
    if (cause == -ENOENT || cause == -ECONNREFUSED)
        snprintf(error, room,
                 "no host is listening on %s; check the path, or start one with "
                 "'systemctl start memblade-host' or 'memblade host --listen %s'",
                 socket, socket);
    else if (cause == -EACCES && members)
        snprintf(error, room,
                 "permission denied: the host on %s admits members of the group %s; run "
                 "'sudo usermod -aG %s $USER' and log in again",
                 socket, members, members);
    else if (cause == -EACCES)
        snprintf(error, room,
                 "permission denied on %s; run as the host's user, or start the host with "
                 "--socket-group and join that group",
                 socket);
    else if (cause == -EAGAIN)
        snprintf(error, room, "the host on %s does not answer; see whether it is stopped", socket);
    else if (cause == -ECONNRESET)
        snprintf(error, room, "the host on %s hung up without an answer; see its log", socket);
    else if (cause == -EPROTO || cause == -EPROTOTYPE || cause == -EMSGSIZE)
        snprintf(error, room, "%s is not a memblade host's socket; for a blade, use --blade shm:%s",
                 socket, socket);
    else
        snprintf(error, room, "cannot reach a host on %s: %s", socket, strerror(-cause));
}

json_t *control_call(const char *socket, json_t *request, uint64_t patience_ns, char *error,
                     size_t error_room)
{
    json_object_set_new(request, "protocol", json_integer(CONTROL_PROTOCOL));
    char *text = json_dumps(request, JSON_COMPACT);
    json_decref(request);
    json_t *answer = NULL;
    int fd = text ? connect_patiently(socket, patience_ns) : -EILSEQ;
    int result = fd < 0 ? fd : exchange(fd, text, &answer);
    if (fd >= 0)
        close(fd);
    free(text);
    const char *refusal = json_string_value(json_object_get(answer, "error"));
    if (result < 0)
        control_explain(socket, result, error, error_room);
    else if (refusal)
        snprintf(error, error_room, "%s", refusal);
    else
        return answer;
    json_decref(answer);
    return NULL;
}

int control_answer(int socket, json_t *answer)
{
    char *text = json_dumps(answer, JSON_COMPACT);
    json_decref(answer);
    if (!text)
        return -ENOMEM;
    int memfd = memfd_create("memblade-answer", MFD_CLOEXEC);
    ssize_t result = memfd < 0 ? -errno : file_write_at(memfd, text, strlen(text), 0);
    if (result == 0)
        result = message_send(socket, "{}", 2, &memfd, 1);
    if (memfd >= 0)
        close(memfd);
    free(text);
    return result < 0 ? (int)result : 0;
}
