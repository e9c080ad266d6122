#include "agent/os/descriptors.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/close_range.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/stat.h>

#include "base/clock.h"
#include "base/message.h"
#include "base/syscall.h"

#define LOWEST 4
#define TABLE_ROOM 63 /* the pager's descriptors all lie below this one */
#define PIDFD_OF_THREAD O_EXCL

static unsigned occupied;

int descriptor_close(int fd)
{
    if (fd >= 0)
        SYS(close, fd);
    return -1;
}

bool descriptor_await(int fd, uint64_t patience_ns)
{
    struct timespec patience = to_timespec(patience_ns);
    if (fd >= FD_SETSIZE)
        return SYS(ppoll, (&(struct pollfd){fd, POLLIN, 0}), 1, &patience) > 0;
    uint64_t bits[FD_SETSIZE / 64] = {0};
    bits[fd / 64] = 1ULL << fd % 64;
    return SYS(pselect6, fd + 1, bits, NULL, NULL, &patience) > 0;
}

long descriptors_unshare(int kept)
{
    long result = SYS(close_range, kept + 1, ~0U, CLOSE_RANGE_UNSHARE);
    return result == 0 && kept > 0 ? SYS(close_range, 0, kept - 1, 0) : result;
}

void descriptors_occupy_lowest(void)
{
    occupied = 0;
    long fd;
    while ((fd = SYS(eventfd2, 0, EFD_CLOEXEC)) >= 0 && fd < LOWEST)
        occupied |= 1U << fd;
    descriptor_close((int)fd);
}

void descriptors_free_lowest(void)
{
    for (int fd = 0; fd < LOWEST; fd++)
        if (occupied >> fd & 1)
            descriptor_close(fd);
    occupied = 0;
}

int descriptor_lift(int fd)
{
    long lifted = fd >= 0 && fd < LOWEST ? SYS(fcntl, fd, F_DUPFD_CLOEXEC, LOWEST) : -1;
    if (lifted < 0)
        return fd;
    descriptor_close(fd);
    return (int)lifted;
}

static bool limit_is_near(void)
{
    struct rlimit limit = {0};
    SYS(prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    return limit.rlim_cur <= TABLE_ROOM;
}

int descriptor_lift_or_close(int fd)
{
    return limit_is_near() ? descriptor_close(fd) : descriptor_lift(fd);
}

static uint64_t inode_of(long fd)
{
    struct stat status = {0};
    SYS(fstat, fd, &status);
    return S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

bool parcel_make(struct parcel *parcel)
{
    *parcel = (struct parcel){.ends = {-1, -1}};
    if (SYS(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, parcel->ends)) {
        parcel->ends[0] = parcel->ends[1] = -1;
        return false;
    }
    parcel->thread = SYS(gettid, 0);
    parcel->inode = inode_of(parcel->ends[1]);
    return true;
}

void parcel_close(struct parcel *parcel)
{
    for (size_t i = 0; i < COUNT_OF(parcel->ends); i++)
        parcel->ends[i] = descriptor_close(parcel->ends[i]);
}

int parcel_borrow(const long address[3])
{
    long owner = SYS(pidfd_open, address[0], PIDFD_OF_THREAD);
    if (owner == -EINVAL) /* before Linux 6.9 */
        owner = SYS(pidfd_open, SYS(getpid, 0), 0);
    int end = (int)(owner < 0 ? owner : SYS(pidfd_getfd, owner, address[1], 0));
    descriptor_close((int)owner);
    if (end < 0 || inode_of(end) == (uint64_t)address[2])
        return end;
    descriptor_close(end);
    return -EBADF;
}

bool parcel_put(int end, int label, int fd)
{
    return fd < 0 || message_send(end, &label, sizeof(label), &fd, 1) == sizeof(label);
}

int parcel_take(int end, int *label)
{
    int fds[MESSAGE_MAX_FDS];
    return message_receive(end, label, sizeof(*label), fds) == sizeof(*label) ? fds[0] : -1;
}

static bool is_open(int fd)
{
    return SYS(fcntl, fd, F_GETFD) >= 0;
}

bool descriptors_pack(int end)
{
    if (limit_is_near() || is_open(TABLE_ROOM))
        return false;
    for (int fd = 0; fd < TABLE_ROOM; fd++)
        if (fd != end && is_open(fd) && !parcel_put(end, fd, fd))
            return false;
    return true;
}

static bool renumber(int from, int to)
{
    return from == to || (SYS(dup3, from, to, O_CLOEXEC) == to && SYS(close, from) == 0);
}

bool descriptors_unpack(int end)
{
    if (!renumber(end, TABLE_ROOM))
        return false;
    /* They come in rising order, so none arrives on a number that an earlier one needs. */
    for (int number, fd; (fd = parcel_take(TABLE_ROOM, &number)) >= 0;)
        if (!renumber(fd, number))
            return false;
    bool is_empty = SYS(recvfrom, TABLE_ROOM, &(char){0}, 1, MSG_DONTWAIT) <= 0;
    descriptor_close(TABLE_ROOM);
    return is_empty;
}
