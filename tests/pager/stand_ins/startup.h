/* Starts the pager and runs its rounds, auditing it after each. For a thread of the program's. */
#pragma once

#include "base/util.h"

void agent_start(void);
void agent_fork(bool as_child);
