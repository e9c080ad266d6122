/* The thread that owns the tables and serves the guest's faults. */
#pragma once

#include "base/util.h"

/* With the errand lock held. Returns NULL once it is serving, or why it cannot. */
const char *pager_start(bool after_fork);
/* False in a child that was forked without our knowledge. */
bool pager_is_in_this_process(void);
