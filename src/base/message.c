#include "base/message.h"

#include <errno.h>
#include <stddef.h>
#include <string.h>
#include <unistd.h>

union rights {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int) * MESSAGE_MAX_FDS)];
};

int unix_address(const char *name, struct sockaddr_un *address)
{
    size_t length = strlen(name);
    if (length >= sizeof(address->sun_path))
        return -ENAMETOOLONG;
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    memcpy(address->sun_path, name, length);
    if (name[0] == '@')
        address->sun_path[0] = '\0';
    return (int)(offsetof(struct sockaddr_un, sun_path) + length);
}

int unix_connect(const char *name, int type)
{
    struct sockaddr_un address;
    int length = unix_address(name, &address);
    if (length < 0)
        return length;
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    if (connect(fd, (struct sockaddr *)&address, (socklen_t)length) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

int unix_listen(const char *name, int type)
{
    struct sockaddr_un address;
    int length = unix_address(name, &address);
    if (length < 0)
        return length;
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    if (bind(fd, (struct sockaddr *)&address, (socklen_t)length) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

static ssize_t send_with(int flags, int socket, const void *data, size_t length, const int *fds,
                         size_t fd_count)
{
    union rights rights = {0};
    struct iovec body = {(void *)data, length};
    struct msghdr message = {.msg_iov = &body, .msg_iovlen = 1};
    if (fd_count > MESSAGE_MAX_FDS)
        return -EINVAL;
    if (fd_count > 0) {
        message.msg_control = &rights;
        message.msg_controllen = CMSG_SPACE(sizeof(int) * fd_count);
        rights.header.cmsg_level = SOL_SOCKET;
        rights.header.cmsg_type = SCM_RIGHTS;
        rights.header.cmsg_len = CMSG_LEN(sizeof(int) * fd_count);
        memcpy(CMSG_DATA(&rights.header), fds, sizeof(int) * fd_count);
    }
    ssize_t sent;
    do
        sent = sendmsg(socket, &message, MSG_NOSIGNAL | flags);
    while (sent < 0 && errno == EINTR);
    return sent < 0 ? -errno : sent;
}

ssize_t message_send(int socket, const void *data, size_t length, const int *fds, size_t fd_count)
{
    return send_with(0, socket, data, length, fds, fd_count);
}

ssize_t message_send_now(int socket, const void *data, size_t length, const int *fds,
                         size_t fd_count)
{
    return send_with(MSG_DONTWAIT, socket, data, length, fds, fd_count);
}

ssize_t message_receive(int socket, void *data, size_t room, int fds[MESSAGE_MAX_FDS])
{
    union rights rights = {0};
    struct iovec body = {data, room};
    struct msghdr message = {.msg_iov = &body,
                             .msg_iovlen = 1,
                             .msg_control = &rights,
                             .msg_controllen = sizeof(rights)};
    memset(fds, -1, sizeof(int) * MESSAGE_MAX_FDS);
    ssize_t length;
    do
        length = recvmsg(socket, &message, MSG_CMSG_CLOEXEC);
    while (length < 0 && errno == EINTR);
    if (length < 0)
        return -errno;
    if (message.msg_controllen >= CMSG_LEN(0) && rights.header.cmsg_type == SCM_RIGHTS)
        memcpy(fds, CMSG_DATA(&rights.header), rights.header.cmsg_len - CMSG_LEN(0));
    if (message.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) {
        message_close_fds(fds);
        return -EMSGSIZE;
    }
    return length;
}

void message_close_fds(int fds[MESSAGE_MAX_FDS])
{
    for (int i = 0; i < MESSAGE_MAX_FDS; i++) {
        if (fds[i] >= 0)
            close(fds[i]);
        fds[i] = -1;
    }
}
