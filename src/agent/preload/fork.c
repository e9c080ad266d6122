#include "agent/preload/fork.h"

#include <errno.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "agent/core/guest.h"
#include "agent/os/say.h"
#include "agent/os/signals.h"
#include "agent/os/sockets.h"
#include "agent/os/uffd.h"
#include "agent/pager/snapshot.h"
#include "agent/pager/startup.h"
#include "agent/preload/filters.h"
#include "agent/preload/sandbox.h"
#include "agent/preload/status.h"
#include "base/clock.h"
#include "base/syscall.h"
#include "proto/channel.h"

#define QUIET_NS SECONDS(2)
#define VERDICT_PATIENCE_NS SECONDS(2)
#define FEWEST_DESCRIPTORS 32
#define AT_A_LIMIT "a forked child can have no pager; raise `ulimit -u`, -n, -v and -f"

static uint64_t soft_limit(int resource)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    SYS(prlimit64, 0, resource, NULL, &limit);
    return limit.rlim_cur;
}

static const char *obstacle_to_a_pager(void)
{
    if (filters_are_strict())
        return "its seccomp filter forbids a forked child a pager";
    if (soft_limit(RLIMIT_NOFILE) < FEWEST_DESCRIPTORS ||
        soft_limit(RLIMIT_FSIZE) < sizeof(struct channel))
        return AT_A_LIMIT;
    return NULL;
}

/* After 0, signals are blocked and the pager stands still. */
static long try_to_freeze(struct forking *forking)
{
    long token = snapshot_keep_stack_local(forking->child_stack);
    uint64_t mask = forking->lock.signal_mask = signals_block();
    long result =
        parcel_make(&forking->parcel)
            ? errand_run(snapshot_freeze, ARGUMENTS(PARCEL_ADDRESS(forking->parcel), token))
            : -EMFILE;
    if (result == 0)
        return 0;
    parcel_close(&forking->parcel);
    /* The handler may only set a flag, which the program must get to see. */
    if (result == -EINPROGRESS && signals_ask_to_stop(mask))
        result = -EAGAIN;
    signals_restore(mask);
    return result;
}

static long freeze(struct forking *forking)
{
    long result;
    for (uint64_t warn_ns = now_ns() + QUIET_NS; (result = try_to_freeze(forking)) == -EINPROGRESS;)
        if (now_ns() > warn_ns) {
            SAY("warning: ", guest.name, " waits for its host, to fork; start `memblade host`");
            warn_ns = UINT64_MAX;
        }
    return result;
}

static bool begin_before_pager(struct forking *forking)
{
    if (errands_are_served() || errands_have_ended())
        return false;
    errands_lock(&forking->lock);
    if (!errands_are_served())
        return true;
    errands_unlock(&forking->lock);
    return false;
}

long fork_begin(struct forking *forking)
{
    sandbox_prepare_namespaces(forking->flags & ~(unsigned long)CLONE_NEWPID);
    forking->way = FORK_BEFORE_PAGER;
    if (begin_before_pager(forking))
        return 0;
    forking->way = FORK_WITHOUT_REGIONS;
    if (errands_have_ended() || (guest.is_qemu && errand_run(snapshot_is_needed, NULL) <= 0))
        return 0;
    forking->way = FORK_BY_REFERENCE;
    forking->why_bare = forking->why_bare ? forking->why_bare : obstacle_to_a_pager();
    long result = forking->why_bare ? -EMFILE : freeze(forking);
    if (result == 0 || result == -EAGAIN)
        return result;
    forking->way = FORK_BARE;
    forking->why_bare = forking->why_bare ? forking->why_bare : AT_A_LIMIT;
    errand_run(snapshot_begin_bare, ARGUMENTS((long)forking->why_bare));
    return 0;
}

void fork_end_in_child(struct forking *forking)
{
    if (forking->way == FORK_BEFORE_PAGER) {
        sandbox_note_new_process();
        pager_forget_start();
        errands_unlock(&forking->lock);
        return;
    }
    uffd_forget();
    if (forking->way != FORK_BY_REFERENCE) {
        errands_end();
        return;
    }
    sandbox_note_new_process();
    errands_forget_other_threads();
    snapshot_begin_child();
    pager_start_in_child(forking->parcel.ends[0], forking->lock.signal_mask);
    if (!(forking->flags & CLONE_FILES))
        parcel_close(&forking->parcel);
    signals_restore(forking->lock.signal_mask);
}

/* A child that fails later than this says so, and ends. */
static bool child_has_failed(struct forking *forking)
{
    struct parcel *parcel = &forking->parcel;
    char verdict = CHILD_HAS_PAGER;
    if (!(forking->flags & CLONE_FILES))
        parcel->ends[0] = descriptor_close(parcel->ends[0]); /* so that its death ends the wait */
    descriptor_await(parcel->ends[1], VERDICT_PATIENCE_NS);
    socket_stop_receiving(parcel->ends[1]);
    /* A child that has ended with unread heirlooms leaves an error in front of its verdict. */
    if (socket_receive_bytes(parcel->ends[1], &verdict, 1) == -ECONNRESET)
        socket_receive_bytes(parcel->ends[1], &verdict, 1);
    return verdict == CHILD_HAS_NO_PAGER;
}

static bool end_by_reference(struct forking *forking, long child)
{
    snapshot_thaw();
    bool has_failed = child > 0 && child_has_failed(forking);
    if (has_failed) {
        SYS(wait4, child, NULL, __WALL);
        forking->why_bare = AT_A_LIMIT;
    }
    parcel_close(&forking->parcel);
    signals_restore(forking->lock.signal_mask);
    return !has_failed;
}

bool fork_end_in_parent(struct forking *forking, long child)
{
    static _Atomic bool has_reported;
    if (forking->way == FORK_BY_REFERENCE)
        return end_by_reference(forking, child);
    if (forking->way == FORK_BEFORE_PAGER)
        errands_unlock(&forking->lock);
    if (forking->way == FORK_BARE)
        errand_run(snapshot_end_bare, NULL);
    if (forking->way == FORK_BARE && child > 0 && !atomic_exchange(&has_reported, true))
        status_report(guest.name, forking->why_bare);
    return true;
}

long fork_with(call_handler *make, const struct call *call, unsigned long flags)
{
    struct forking forking = {.flags = flags};
    for (;;) {
        long result = fork_begin(&forking);
        if (result < 0)
            return result;
        result = make(call);
        if (result == 0)
            fork_end_in_child(&forking);
        if (result == 0 || fork_end_in_parent(&forking, result))
            return result;
    }
}
