#include "agent/os/clock.h"

#include "base/clock.h"

static uint64_t latest_ns;

uint64_t clock_now(void)
{
    return latest_ns;
}

uint64_t clock_refresh(void)
{
    return latest_ns = now_ns();
}

uint64_t clock_cpu_ns(void)
{
    return clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
}
