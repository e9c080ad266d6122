/* Whether this process is ours to manage. For any thread. */
#pragma once

#include "base/util.h"

/* Whether its calls concern us: not in a child that was forked without our knowledge. */
bool status_is_managed(void);
bool status_has_given_up(void);
void status_manage(void);
void status_give_up(void);
