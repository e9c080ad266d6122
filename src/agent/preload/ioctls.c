#include "agent/preload/ioctls.h"

#include <errno.h>

#include "agent/core/guest.h"
#include "agent/core/unmanaged.h"
#include "agent/os/addresses.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/mapping.h"
#include "agent/preload/qemu.h"
#include "base/userfaultfd.h"

#define WATCHED "it watches it with a userfaultfd of its own"

/* A mapping can have only one userfaultfd. The first try shows that the arguments are sound. */
static long watch(const struct call *call)
{
    long result = call_directly(call);
    if (result != 0 && result != -EBUSY)
        return result;
    const struct uffdio_range *range = (const void *)call->arguments[2];
    long start = (long)range->start, length = (long)range->len;
    if (!mapping_concerns_us(start, length))
        return result;
    errand_run(keep_give_back, ARGUMENTS(start, start + length, (long)WATCHED, true));
    if (guest.is_qemu)
        qemu_warn_of_local_ram("postcopy migration or a background snapshot is under way");
    result = result == 0 ? 0 : call_directly(call);
    if (result < 0)
        errand_run(keep_take_back, ARGUMENTS(start, start + length));
    return result;
}

/* Older kernels let one userfaultfd end another's watch, so ours must not be asked. */
static long unwatch(const struct call *call)
{
    if (call->arguments[2] < (long)PAGE_BYTES)
        return call_directly(call);
    const struct uffdio_range *range = (const void *)call->arguments[2];
    long start = (long)range->start, end = start + (long)range->len;
    if (mapping_concerns_us(start, end - start))
        errand_run(keep_give_back, ARGUMENTS(start, end, (long)WATCHED, true));
    long result = call_directly(call);
    if (unmanaged_may_overlap((uintptr_t)start, (uintptr_t)end))
        errand_run(keep_take_back, ARGUMENTS(start, end));
    return result;
}

long ioctls_intercept(const struct call *call)
{
    uint32_t request = (uint32_t)call->arguments[1];
    if (request == UFFDIO_REGISTER)
        return watch(call);
    if (request == UFFDIO_UNREGISTER)
        return unwatch(call);
    if (guest.is_qemu)
        qemu_check_ioctl(request);
    return call_directly(call);
}
