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
