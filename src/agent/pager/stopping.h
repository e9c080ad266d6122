/* Ending the agent's threads: for the length of a call that needs a process with one thread, or for
 * good. For the program's threads. */
#pragma once

#include "agent/os/call.h"

/* Makes the call while our threads are gone. Their descriptors wait in a parcel, so the memory
 * stays registered, and another thread's fault waits too. If the threads could not be started
 * again, all memory is made local instead, as below. */
long stopping_call_alone(const struct call *call);
/* Makes all memory local, reports why, and leaves it to the kernel. `reason` must last. */
void stopping_retire(const char *reason);
/* The same with no system call on this thread. It returns while our threads are still ending. */
void stopping_ask_to_retire(const char *reason);
