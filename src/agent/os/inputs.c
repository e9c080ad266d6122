#include "agent/os/inputs.h"

#include <sys/epoll.h>
#include <sys/timerfd.h>

#include "agent/os/clock.h"
#include "base/clock.h"
#include "base/syscall.h"

#define TIMER_BIT (1U << 31)

static long epoll, timer;
static uint64_t timer_due_ns;

long inputs_open(void)
{
    epoll = SYS(epoll_create1, EPOLL_CLOEXEC);
    timer = epoll < 0 ? epoll : SYS(timerfd_create, CLOCK_MONOTONIC, TFD_CLOEXEC);
    timer_due_ns = UINT64_MAX;
    struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u32 = TIMER_BIT};
    return timer < 0 ? timer : SYS(epoll_ctl, epoll, EPOLL_CTL_ADD, timer, &event);
}

void inputs_watch(int fd, unsigned bit)
{
    struct epoll_event event = {.events = EPOLLIN, .data.u32 = bit};
    SYS(epoll_ctl, epoll, EPOLL_CTL_ADD, fd, &event);
}

/* A timeout would start and cancel a kernel timer around every fault. This one is left running. */
unsigned inputs_wait(uint64_t patience_ns)
{
    if (patience_ns > 0 && patience_ns < excess_u64(timer_due_ns, clock_now())) {
        timer_due_ns = clock_now() + patience_ns;
        SYS(timerfd_settime, timer, 0, &(struct itimerspec){.it_value = to_timespec(patience_ns)});
    }
    struct epoll_event events[8];
    long count = SYS(epoll_wait, epoll, events, COUNT_OF(events), patience_ns ? -1 : 0);
    unsigned bits = 0;
    for (long i = 0; i < count; i++)
        bits |= events[i].data.u32; /* NOLINT: the kernel has set it */
    if (bits & TIMER_BIT)
        timer_due_ns = UINT64_MAX;
    return bits & ~TIMER_BIT;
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
