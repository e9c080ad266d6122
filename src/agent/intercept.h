/* Deciding, on the program's thread, which of its system calls concern us. */
#pragma once

#include "agent/events.h"

/* Makes the call, one way or another, and returns what the kernel would. */
long intercept(const struct call *call);
bool intercept_is_on(void);
