/* The system calls that concern us, on the program's thread. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

#define CALL_MSEAL 462 /* older headers lack it */

/* Makes the call, one way or another, and returns what the kernel would. */
call_handler intercept;
