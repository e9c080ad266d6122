#include "agent/os/call.h"

#include "base/syscall.h"

long call_directly(const struct call *call)
{
    const long *a = call->arguments;
    return raw_syscall(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
}
