#include "base/priority.h"

#include <sched.h>
#include <sys/resource.h>

#define RAISED (SCHED_FIFO | SCHED_RESET_ON_FORK)
#define LOWERED (SCHED_OTHER | SCHED_RESET_ON_FORK) /* clearing the flag needs more rights */

bool priority_raise(pid_t thread, enum priority priority)
{
    return (sched_getscheduler(thread) | SCHED_RESET_ON_FORK) == LOWERED &&
           getpriority(PRIO_PROCESS, (id_t)thread) <= 0 &&
           sched_setscheduler(thread, RAISED, &(struct sched_param){(int)priority}) == 0;
}

void priority_lower(pid_t thread, enum priority priority)
{
    struct sched_param now;
    if (sched_getscheduler(thread) == RAISED && sched_getparam(thread, &now) == 0 &&
        now.sched_priority == (int)priority)
        sched_setscheduler(thread, LOWERED, &(struct sched_param){0});
}

bool priority_is_allowed(void)
{
    bool is_allowed = priority_raise(0, PRIORITY_HOST);
    priority_lower(0, PRIORITY_HOST);
    return is_allowed;
}
