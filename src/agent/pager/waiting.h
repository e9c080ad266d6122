/* How the pager waits: asleep, or awake while faults come thick. */
#pragma once

#include <poll.h>

#include "base/util.h"

/* Whether faults have lately come back to back. */
bool waiting_is_brief(void);
bool waiting_is_spinning(void);
/* Returns at `due_ns`, or once it has read the userfaultfd, a request is answered or a source is
 * ready. The first source is the userfaultfd. Refreshes the clock, and says whether it read that.
 */
bool wait_for_input(struct pollfd *sources, size_t count, uint64_t due_ns);
