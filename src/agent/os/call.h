/* A system call as a value, which can be looked at and handed to another thread. */
#pragma once

#include <sys/syscall.h>

struct call {
    long number;
    long arguments[6];
};

#define CALL(name, ...) (&(struct call){SYS_##name, {__VA_ARGS__}})

/* Makes the call, one way or another, and returns what the kernel would. */
typedef long call_handler(const struct call *call);

long call_directly(const struct call *call);
