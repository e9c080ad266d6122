/* The loop of the thread that owns the tables and serves the guest's faults. */
#pragma once

/* Once the link, the userfaultfd and the workers are there. `knocks` is readable when there is an
 * errand. Returns 0 or -errno. */
long pager_open(int knocks);
/* Does what can be done now, and then waits for more. */
void pager_run_round(void);
