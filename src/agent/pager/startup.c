#include "agent/pager/startup.h"

#include <errno.h>

#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/core/guest.h"
#include "agent/memory/ranges.h"
#include "agent/os/call.h"
#include "agent/os/clock.h"
#include "agent/os/descriptors.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/protection.h"
#include "agent/os/say.h"
#include "agent/os/signals.h"
#include "agent/os/sockets.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/errands.h"
#include "agent/pager/heritage.h"
#include "agent/pager/keep.h"
#include "agent/pager/pager.h"
#include "base/clock.h"

#define QUIET_NS SECONDS(2)
#define NO_THREADS "it may start no more threads; raise `ulimit -u` and -v"

enum start_phase {
    UNWANTED,
    PREPARING, /* the thread that wants it holds the errand lock */
    JOINING,   /* the program goes on changing its regions */
    OVER
};

static struct {
    _Atomic uint32_t phase;
    _Atomic unsigned waiters;
    _Atomic bool said_why;
    const char *_Atomic problem;
    void (*report)(const char *problem);
    int parcel;
    bool *present; /* fork wipes it */
} state;

static void follow_standard_error(void)
{
    static uint64_t due_ns;
    if (clock_now() < due_ns)
        return;
    due_ns = clock_now() + SECONDS(1);
    say_follow_standard_error();
}

static const char *prepare(int parcel)
{
    thread_name("memblade-pager");
    if (descriptors_unshare(parcel) < 0)
        return "this kernel lacks close_range; boot Linux 6.8 or later";
    descriptors_occupy_lowest();
    clock_refresh();
    say_start();
    long result = workers_start();
    if (result < 0)
        return result == -EMFILE ? "it may open no more files; raise `ulimit -n`" : NO_THREADS;
    return link_create_channel();
}

static const char *open_all(void)
{
    const char *problem = link_open();
    if (problem)
        return problem;
    long knocks = errands_open(link_device());
    if (knocks < 0 || pager_open((int)knocks) < 0)
        return "it may open no more files or map no more memory; raise `ulimit -n` and -v";
    protection_start();
    return NULL;
}

static void begin_serving(bool after_fork)
{
    link_end_start();
    descriptors_free_lowest();
    allowance_start(after_fork);
    errands_add_chore(keep_publish);
    errands_add_chore(follow_standard_error);
    *state.present = true;
    errands_begin();
}

static void report_problem(void)
{
    const char *problem = atomic_exchange(&state.problem, NULL);
    if (problem)
        state.report(problem);
}

static int run_first_pager(void *unused)
{
    (void)unused;
    const char *problem = prepare(-1);
    futex_set(&state.phase, JOINING);
    problem = problem ? problem : link_join();
    struct errand_lock lock;
    errands_lock(&lock);
    problem = problem ? problem : open_all();
    if (problem) {
        errands_end();
        uffd_forget();
        link_leave();
        workers_stop();
    } else {
        ranges_adopt_all();
        begin_serving(false);
    }
    errands_unlock(&lock);
    state.problem = problem;
    futex_set(&state.phase, OVER);
    if (state.waiters == 0)
        report_problem();
    while (!problem)
        pager_run_round();
    return 0;
}

static void launch(void)
{
    state.present = state.present ? state.present : own_try_allocate(PAGE_BYTES);
    if (state.present)
        os_advise((uintptr_t)state.present, PAGE_BYTES, MADV_WIPEONFORK);
    state.phase = PREPARING;
    if (state.present && thread_start(THREAD_PAGER, run_first_pager) >= 0) {
        futex_wait(&state.phase, PREPARING);
        return;
    }
    errands_end();
    state.problem = NO_THREADS;
    state.phase = OVER;
}

/* Returns -EINTR after a signal handler. */
static long await_host(void)
{
    long result = futex_wait_briefly(&state.phase, JOINING, QUIET_NS);
    if (result == -ETIMEDOUT && !atomic_exchange(&state.said_why, true))
        SAY("warning: ", guest.name, " waits for its host to answer; start `memblade host`");
    return result;
}

void pager_start(bool insists, void (*report)(const char *problem))
{
    if (state.phase == OVER)
        return;
    struct errand_lock lock;
    errands_lock(&lock);
    state.waiters++;
    state.report = report;
    if (state.phase == UNWANTED)
        launch();
    errands_unlock(&lock);
    while (state.phase == JOINING && (await_host() != -EINTR || insists)) {
    }
    state.waiters--;
    report_problem();
}

bool pager_is_wanted(void)
{
    return state.phase != UNWANTED;
}

void pager_forget_start(void)
{
    if (!errands_have_ended())
        state.phase = UNWANTED;
}

/* A parent that hears of a failure forks again, with all its memory local. */
static void give_verdict(const char *problem)
{
    char verdict = problem ? CHILD_HAS_NO_PAGER : CHILD_HAS_PAGER;
    bool heard = socket_send_bytes(state.parcel, &verdict, 1) == 1;
    if (problem && !heard)
        die(problem, 0);
    if (problem)
        call_directly(CALL(exit_group, EXIT_MEMBLADE));
}

static int run_childs_pager(void *unused)
{
    (void)unused;
    const char *problem = prepare(state.parcel);
    problem = problem ? problem : link_inherit(state.parcel);
    give_verdict(problem ? problem : open_all());
    descriptor_close(state.parcel);
    if (heritage_take_over() < 0)
        die("a forked child cannot register its memory; raise vm.max_map_count", 0);
    begin_serving(true);
    futex_set(&state.phase, OVER);
    for (;;)
        pager_run_round();
}

void pager_start_in_child(int parcel, uint64_t signal_mask)
{
    state.parcel = parcel;
    state.phase = JOINING;
    state.said_why = false;
    if (thread_start(THREAD_PAGER, run_childs_pager) < 0)
        give_verdict(NO_THREADS);
    /* A handler would read zeros where pages are remote, so only signals without one get through.
     */
    if (futex_wait_briefly(&state.phase, JOINING, MILLISECONDS(100)) < 0)
        signals_allow_unhandled(signal_mask);
    while (state.phase == JOINING)
        await_host();
}

bool pager_is_in_this_process(void)
{
    return *state.present;
}
