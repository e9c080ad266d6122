/* Saying what the guest's threads wait for: to the host always, and on stderr if it takes long. */
#pragma once

#include "base/util.h"

/* Returns when to call again. */
uint64_t stalls_report(void);
