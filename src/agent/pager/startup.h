/* Starting the pager's thread, in a process that has grown large or has just been forked. */
#pragma once

#include "base/util.h"

/* With the errand lock held. Returns NULL once it is serving, or why it cannot. */
const char *pager_start(bool after_fork);
/* False in a child that was forked without our knowledge. */
bool pager_is_in_this_process(void);
