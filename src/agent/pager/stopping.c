#include "agent/pager/stopping.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/descriptors.h"
#include "agent/os/door.h"
#include "agent/os/say.h"
#include "agent/os/signals.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/pager/pager.h"
#include "agent/pager/snapshot.h"

static struct {
    _Atomic uint32_t resuming;
    int parcel;
} state;

static bool workers_are_idle(void)
{
    return !mover.busy && !scanner.busy;
}

static void end_threads(void)
{
    workers_stop();
    thread_exit();
}

/* Arguments: the parcel's address, and what snapshot_hold_still answered. */
static long step_aside(const struct call *call)
{
    if (!snapshot_is_still(call->arguments[3]))
        return -EINPROGRESS;
    if (!workers_are_idle())
        return ERRAND_AGAIN;
    int end = parcel_borrow(call->arguments);
    bool packed = end >= 0 && descriptors_pack(end);
    descriptor_close(end);
    if (packed)
        errand_then(end_threads);
    return packed ? 0 : -EMFILE;
}

static int resume_pager(void *unused)
{
    (void)unused;
    thread_name("memblade-pager");
    if (descriptors_unshare(state.parcel) < 0 || !descriptors_unpack(state.parcel) ||
        workers_resume() < 0)
        die("cannot start the pager again; raise `ulimit -u` and -n", 0);
    snapshot_stop_holding_still();
    futex_set(&state.resuming, false);
    for (;;)
        pager_run_round();
}

static void resume(int parcel)
{
    state.parcel = parcel;
    state.resuming = true;
    long result = thread_start(THREAD_PAGER, resume_pager);
    if (result < 0)
        die("cannot start the pager again; raise `ulimit -u`", result);
    futex_wait(&state.resuming, true);
}

/* Returns 0 once the call is made, or why the pager could not step aside. */
static long try_alone(const struct call *call, long *result)
{
    long stillness = snapshot_keep_stack_local(NULL);
    uint64_t mask = signals_block();
    struct parcel parcel;
    long error = parcel_make(&parcel) && threads_can_start()
                     ? errand_run(step_aside, ARGUMENTS(PARCEL_ADDRESS(parcel), stillness))
                     : -EMFILE;
    if (error == 0) {
        threads_await_end();
        *result = call_directly(call);
        resume(parcel.ends[0]);
    }
    parcel_close(&parcel);
    signals_restore(mask);
    return error;
}

long stopping_call_alone(const struct call *call)
{
    long result = 0, error;
    while ((error = try_alone(call, &result)) == -EINPROGRESS) {
    }
    if (error == 0)
        return result;
    stopping_retire("it has entered a namespace, where its pager could not follow");
    return call_directly(call);
}

static void leave(void)
{
    doors_end();
    uffd_forget();
    link_leave();
    end_threads();
}

static long retire(const struct call *call)
{
    const char *reason = (const char *)call->arguments[0];
    if (keep_everything(call) == ERRAND_AGAIN)
        return ERRAND_AGAIN;
    staging_pause(true);
    if (!workers_are_idle() || keep_give_back(ARGUMENTS(0, ADDRESS_LIMIT, (long)reason)) != 0)
        return ERRAND_AGAIN;
    link_report_unmanaged(guest.name, reason);
    errands_end();
    errand_then(leave);
    return 0;
}

void stopping_ask_to_retire(const char *reason)
{
    errand_run(retire, ARGUMENTS((long)reason));
}

void stopping_retire(const char *reason)
{
    stopping_ask_to_retire(reason);
    threads_await_end();
}
