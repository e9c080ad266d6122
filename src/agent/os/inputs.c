#include "agent/os/inputs.h"

#include <errno.h>
#include <sys/epoll.h>

#include "base/clock.h"
#include "base/syscall.h"

static long epoll;

long inputs_open(void)
{
    epoll = SYS(epoll_create1, EPOLL_CLOEXEC);
    return epoll < 0 ? epoll : 0;
}

void inputs_watch(int fd, unsigned bit)
{
    struct epoll_event event = {.events = EPOLLIN, .data.u32 = bit};
    SYS(epoll_ctl, epoll, EPOLL_CTL_ADD, fd, &event);
}

unsigned inputs_wait(uint64_t patience_ns)
{
    struct epoll_event events[8] = {0};
    struct timespec patience = to_timespec(patience_ns);
    long count = SYS(epoll_pwait2, epoll, events, COUNT_OF(events), &patience);
    if (count < 0 && count != -EINTR) /* an old sandbox does not know that call */
        count = SYS(epoll_wait, epoll, events, COUNT_OF(events),
                    min_u64(patience_ns + MILLISECONDS(1) - 1, SECONDS(1)) / MILLISECONDS(1));
    unsigned bits = 0;
    for (long i = 0; i < count; i++)
        bits |= events[i].data.u32;
    return bits;
}

unsigned inputs_wait_for(int first, int second, uint64_t patience_ns)
{
    /* The pager's table of descriptors is its own, so their numbers are small. */
    uint64_t first_bit = first < 0 ? 0 : 1ULL << first,
             second_bit = second < 0 ? 0 : 1ULL << second;
    uint64_t ready = first_bit | second_bit;
    struct timespec patience = to_timespec(patience_ns);
    if (SYS(pselect6, 64, &ready, NULL, NULL, &patience) <= 0)
        return 0;
    return (ready & first_bit ? 1U : 0) | (ready & second_bit ? 2U : 0);
}
