#include "agent/preload/fork.h"

#include <errno.h>
#include <sys/mman.h>

#include "agent/core/regions.h"
#include "agent/os/addresses.h"
#include "agent/os/say.h"
#include "agent/pager/snapshot.h"
#include "agent/pager/startup.h"
#include "agent/preload/status.h"
#include "base/syscall.h"

#define STACK_BELOW KIB(16)
#define STACK_ABOVE KIB(8)

static void keep_local(const void *around)
{
    uintptr_t start = page_floor((uintptr_t)around) - STACK_BELOW;
    uintptr_t end = start + STACK_BELOW + STACK_ABOVE;
    if (!around || !regions_may_overlap(start, end, 0))
        return;
    errand_run(snapshot_hold_still, NULL);
    for (uintptr_t page = start; page < end; page += PAGE_BYTES)
        if (regions_may_overlap(page, page + PAGE_BYTES, 0))
            SYS(madvise, page, PAGE_BYTES, MADV_POPULATE_WRITE);
}

long fork_begin(struct errand_lock *lock, void *child_stack)
{
    errands_lock(lock);
    if (!errands_are_served())
        return 0;
    /* No fault can be served until the fork is over, and a thread may run on the heap. */
    keep_local(__builtin_frame_address(0));
    keep_local(__builtin_thread_pointer());
    keep_local(&errno);
    keep_local(child_stack);
    long result = errand_run(snapshot_freeze, NULL);
    if (result < 0)
        errands_unlock(lock);
    return result;
}

static void resume_in_child(void)
{
    errands_set_served(false);
    if (!snapshot_begin_child()) {
        status_give_up(); /* it inherits nothing of ours: a helper of QEMU's, about to exec */
        return;
    }
    const char *problem = pager_start(true);
    if (problem) {
        SAY("a forked child cannot reach its pages: ", problem);
        die("it must end", 0);
    }
}

void fork_end(const struct errand_lock *lock, bool in_child)
{
    if (errands_are_served() && in_child)
        resume_in_child();
    else if (errands_are_served())
        snapshot_thaw();
    errands_unlock(lock);
}
