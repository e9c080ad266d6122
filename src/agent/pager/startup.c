#include "agent/pager/startup.h"

#include <linux/close_range.h>
#include <sys/prctl.h>

#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/memory/ranges.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/protection.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/errands.h"
#include "agent/pager/pager.h"
#include "agent/pager/snapshot.h"
#include "base/syscall.h"

static struct {
    bool after_fork;
    _Atomic uint32_t starting;
    const char *problem;
    bool *present; /* fork wipes it */
} state;

static const char *set_up(void)
{
    /* With a table of our own, nothing that the program closes can be ours. */
    if (SYS(close_range, 0, ~0U, CLOSE_RANGE_UNSHARE) < 0)
        return "this kernel lacks close_range; boot Linux 6.8 or later";
    clock_refresh();
    const char *problem = link_open();
    if (problem)
        return problem;
    long knocks = errands_open();
    if (knocks < 0 || workers_start() < 0 || pager_open((int)knocks) < 0)
        return "it may start no more threads or open no more files; raise `ulimit -u` and -n";
    protection_start();
    if (state.after_fork && snapshot_take_over_regions() < 0)
        return "its memory cannot be registered; raise vm.max_map_count";
    if (!state.after_fork)
        ranges_adopt_all();
    allowance_start(state.after_fork);
    *state.present = true;
    errands_set_served(true);
    return NULL;
}

static int pager_main(void *unused)
{
    (void)unused;
    SYS(prctl, PR_SET_NAME, "memblade-pager");
    const char *problem = state.problem = set_up();
    if (problem)
        uffd_forget();
    futex_set(&state.starting, false);
    while (!problem)
        pager_run_round();
    return 0;
}

const char *pager_start(bool after_fork)
{
    if (!state.present) {
        state.present = own_allocate(PAGE_BYTES);
        os_advise((uintptr_t)state.present, PAGE_BYTES, MADV_WIPEONFORK);
    }
    state.after_fork = after_fork;
    state.starting = true;
    if (thread_start(THREAD_PAGER, pager_main) < 0)
        return "it may start no more threads; raise `ulimit -u`";
    futex_wait(&state.starting, true);
    return state.problem;
}

bool pager_is_in_this_process(void)
{
    return *state.present;
}
