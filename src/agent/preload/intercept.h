/* Deciding, on the program's thread, which of its system calls concern us. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

/* Makes the call, one way or another, and returns what the kernel would. */
long intercept(const struct call *call);
/* No local page of this range is evicted or shared until it is mapped or protected anew. */
void intercept_keep_local(uintptr_t start, size_t bytes);
