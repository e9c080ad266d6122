#include "agent/os/inputs.h"

#include "kernel/calls.h"
#include "kernel/messages.h"
#include "scheduler.h"
#include "stand_ins/readable.h"

struct watches {
    struct {
        int fd;
        unsigned bit;
    } each[8];
    size_t count;
};

static struct watches watched;

static bool is_readable(int fd)
{
    return fd == FD_USERFAULTFD ? messages_are_unread()
           : fd == FD_BELL      ? bell_is_readable()
           : fd == FD_KNOCKS    ? knocks_are_readable()
                                : fd == FD_HOST && link_is_readable();
}

static unsigned readable_bits(const struct watches *watches)
{
    unsigned bits = 0;
    for (size_t i = 0; i < watches->count; i++)
        bits |= is_readable(watches->each[i].fd) ? watches->each[i].bit : 0;
    return bits;
}

static bool is_any_readable(const void *watches)
{
    return readable_bits(watches) != 0;
}

static unsigned wait_for(const struct watches *watches, uint64_t patience_ns)
{
    preempt();
    wait_until(is_any_readable, watches, time_now() + min_u64(patience_ns, NEVER - time_now()));
    return readable_bits(watches);
}

long inputs_open(void)
{
    watched.count = 0;
    return 0;
}

void inputs_watch(int fd, unsigned bit)
{
    size_t i = 0;
    while (i < watched.count && watched.each[i].fd != fd)
        i++;
    watched.each[i].fd = fd;
    watched.each[i].bit = bit;
    watched.count = max_u64(watched.count, i + 1);
}

unsigned inputs_wait(uint64_t patience_ns)
{
    return wait_for(&watched, patience_ns);
}

unsigned inputs_wait_for(int first, int second, uint64_t patience_ns)
{
    return wait_for(&(struct watches){{{first, 1}, {second, 2}}, 2}, patience_ns);
}
