#include "stand_ins/startup.h"

#include <errno.h>

#include "agent/client/clone.h"
#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/core/guest.h"
#include "agent/memory/ranges.h"
#include "agent/os/clock.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/audit.h"
#include "agent/pager/errands.h"
#include "agent/pager/heritage.h"
#include "agent/pager/pager.h"
#include "agent/pager/snapshot.h"
#include "kernel/calls.h"
#include "kernel/fork.h"
#include "program/watchdog.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static bool is_child, is_starting;

static void run_pager(void)
{
    clock_refresh();
    link_open();
    workers_start();
    require(pager_open(FD_KNOCKS) == 0, "the pager cannot start");
    if (is_child)
        require(heritage_take_over() == 0, "the child cannot take over");
    else
        ranges_adopt_all();
    allowance_start(is_child);
    errands_begin();
    is_starting = false;
    for (;;) {
        pager_run_round();
        const char *problem = audit();
        require(!problem, "the audit says: %s", problem);
        watchdog_note_round();
    }
}

void agent_start(void)
{
    guest.ticket.terms.sharing = scenario.shares;
    is_starting = true;
    task_start("pager", IN_GUEST, run_pager);
    wait_for_flag(&is_starting, false);
}

void agent_fork(bool as_child)
{
    long result = -EINPROGRESS;
    while (result == -EINPROGRESS)
        result = errand_run(snapshot_freeze, ARGUMENTS(0, -1, 0, snapshot_keep_stack_local(NULL)));
    require(result == 0, "the agent refuses to fork");
    preempt();
    kernel_fork(as_child);
    if (!as_child) {
        snapshot_thaw();
        return;
    }
    watchdog_forget_other_threads();
    is_child = true;
    uffd_forget();
    errands_forget_other_threads();
    clone_end_in_child();
    snapshot_begin_child();
    agent_start();
}
