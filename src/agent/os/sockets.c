#include "agent/os/sockets.h"

#include "base/message.h"
#include "base/syscall.h"

#define TYPE (SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC)

int socket_make(void)
{
    return (int)SYS(socket, AF_UNIX, TYPE, 0);
}

long socket_make_pair(int ends[2])
{
    return SYS(socketpair, AF_UNIX, TYPE, 0, ends);
}

long socket_connect(int fd, const char *name)
{
    struct sockaddr_un address;
    int length = unix_address(name, &address);
    return length < 0 ? length : SYS(connect, fd, &address, length);
}

uint32_t socket_peer_user(int fd)
{
    struct ucred peer = {.uid = (uid_t)-1};
    socklen_t length = sizeof(peer);
    SYS(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &length);
    return peer.uid;
}

long socket_receive_bytes(int fd, void *data, size_t room)
{
    return SYS(recvfrom, fd, data, room, MSG_DONTWAIT | MSG_TRUNC);
}

long socket_send_bytes(int fd, const void *data, size_t length)
{
    return SYS(sendto, fd, data, length, MSG_DONTWAIT | MSG_NOSIGNAL);
}

void socket_stop_receiving(int fd)
{
    SYS(shutdown, fd, SHUT_RD);
}
