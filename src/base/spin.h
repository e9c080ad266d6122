/* Waking a sleeping CPU can cost as much as the rest of a fault. So a thread that expects work very
 * soon stays awake for it, but only on a CPU that nothing else wants. */
#pragma once

#include "base/clock.h"
#include "base/syscall.h"

#define SPIN_NS MICROSECONDS(100) /* the longest */
#define SPIN_CROWDED_NS MICROSECONDS(500)
#define SPIN_SHY_FACTOR 30

struct spinner {
    uint64_t shy_until_ns;
};

static inline bool spin_is_welcome(const struct spinner *spinner, uint64_t now)
{
    return now >= spinner->shy_until_ns;
}

/* Lets other threads run, and returns the time. If they ran long, spinning stops for a while. */
static inline uint64_t spin_give_way(struct spinner *spinner, uint64_t start_ns)
{
    SYS(sched_yield, 0);
    uint64_t end_ns = now_ns();
    if (end_ns - start_ns > SPIN_CROWDED_NS)
        spinner->shy_until_ns = end_ns + min_u64(SECONDS(1), SPIN_SHY_FACTOR * (end_ns - start_ns));
    return end_ns;
}
