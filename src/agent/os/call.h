/* A system call as a value, which can be looked at and handed to another thread. */
#pragma once

#include <sys/syscall.h>

#include "agent/os/addresses.h"

struct call {
    long number;
    long arguments[6];
};

static inline uintptr_t call_start(const struct call *call)
{
    return (uintptr_t)call->arguments[0];
}

/* Of the pages of a call whose first arguments are an address and a length. */
static inline uintptr_t call_end(const struct call *call)
{
    return call_start(call) + page_ceiling((uintptr_t)call->arguments[1]);
}

#define CALL(name, ...) (&(struct call){SYS_##name, {__VA_ARGS__}})

/* Makes the call, one way or another, and returns what the kernel would. */
typedef long call_handler(const struct call *call);

long call_directly(const struct call *call);
