/* How the pager waits: asleep, or awake while faults come thick. */
#pragma once

#include "base/util.h"

enum input {
    FROM_FAULTS = 1 << 0,
    FROM_HOST = 1 << 1,
    FROM_PROGRAM = 1 << 2,
    FROM_WORKERS = 1 << 3,
};

/* Whether faults have lately come back to back. */
bool waiting_is_brief(void);
/* Returns at `due_ns`, or once a request is answered or there is input, and says which there is.
 * It has then read the userfaultfd, and refreshed the clock. */
unsigned wait_for_input(uint64_t due_ns);
