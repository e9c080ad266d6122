/* Real-time priority for the threads that a fault waits for, so that they need not wait for a busy
 * CPU. Whoever raises a thread must watch its use of the CPU, and lower it again. */
#pragma once

#include <sys/types.h>

#include "base/clock.h"
#include "base/util.h"

/* The lowest there are. A host must be able to interrupt the pagers that it watches. */
enum priority {
    PRIORITY_PAGER = 1,
    PRIORITY_BLADE = 1,
    PRIORITY_HOST = 2,
};

#define PRIORITY_WINDOW_NS MILLISECONDS(100) /* over which use of the CPU is judged */

/* `thread` 0 is the caller. False if that is not allowed, or if somebody has given the thread
 * another policy or a positive nice value. Threads and processes that it starts inherit nothing. */
bool priority_raise(pid_t thread, enum priority priority);
/* Does nothing to a thread that priority_raise() has not raised to this priority. */
void priority_lower(pid_t thread, enum priority priority);
/* Whether this process may raise threads at all. */
bool priority_is_allowed(void);
