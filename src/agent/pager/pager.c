#include "agent/pager/pager.h"

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"
#include "agent/core/table.h"
#include "agent/memory/clean.h"
#include "agent/memory/events.h"
#include "agent/memory/huge.h"
#include "agent/memory/inherited.h"
#include "agent/memory/staging.h"
#include "agent/os/call.h"
#include "agent/os/clock.h"
#include "agent/os/inputs.h"
#include "agent/os/own_memory.h"
#include "agent/os/proc.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/audit.h"
#include "agent/pager/credentials.h"
#include "agent/pager/errands.h"
#include "agent/pager/evict.h"
#include "agent/pager/faults.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"
#include "agent/pager/home.h"
#include "agent/pager/levels.h"
#include "agent/pager/scan.h"
#include "agent/pager/stalls.h"
#include "agent/pager/waiting.h"

#define BUSY_CHORES_NS MILLISECONDS(20)
#define IDLE_CHORES_NS MILLISECONDS(700)
#define WORK_EVERY_NS MILLISECONDS(2) /* while faults come, for the sake of the statistics */
#define FIRST_RETRY_NS MICROSECONDS(50)
#define LAST_RETRY_NS MILLISECONDS(10)

static struct {
    uint64_t due_ns; /* of the next round of work */
    uint64_t worked_ns;
    uint64_t chores_ns;
    uint64_t active_ns;
    uint64_t retry_ns;
} state;

static bool finish(struct client_request *request)
{
    if (request->verb == VERB_OFFER || request->verb == VERB_SHARE)
        return scan_finish(request);
    if (request->verb == VERB_FILL)
        frames_finish_fill(request);
    else if (!(request->verb == VERB_STORE ? evict_finish(request) : fetch_finish(request)))
        return false;
    request_end(request);
    return true;
}

static bool finish_requests(size_t first, size_t end)
{
    bool all_finished = true;
    for (size_t i = first; i < end && requests_are_under_way(); i++)
        if (request_is_answered(&requests[i]))
            all_finished &= finish(&requests[i]);
    return all_finished;
}

static uint64_t do_chores(void)
{
    bool is_idle = clock_now() - state.active_ns > IDLE_CHORES_NS;
    if (clock_now() < state.chores_ns)
        return is_idle ? state.chores_ns : min_u64(state.chores_ns, clock_now() + BUSY_CHORES_NS);
    holds_announce(true);
    levels_publish_victim_age();
    own_keep_reserve();
    audit_if_asked();
    requests_trim();
    table_trim();
    errands_serve();
    int status = is_idle ? proc_status_if_finished(THREAD_COUNT) : -1;
    if (status >= 0)
        call_directly(CALL(exit_group, status));
    state.chores_ns = clock_now() + (is_idle ? IDLE_CHORES_NS : BUSY_CHORES_NS);
    return state.chores_ns;
}

static void note_activity(void)
{
    state.active_ns = clock_now();
    state.chores_ns = min_u64(state.chores_ns, clock_now() + BUSY_CHORES_NS);
    state.retry_ns = FIRST_RETRY_NS;
}

static void take_input(unsigned inputs)
{
    if (inputs & FROM_HOST)
        link_receive();
    if (inputs & FROM_WORKERS)
        workers_clear_bell();
    if (inputs & (FROM_FAULTS | FROM_PROGRAM))
        note_activity();
    if ((inputs & FROM_PROGRAM) || errands_are_waiting())
        errands_serve();
}

static uint64_t keep_link(void)
{
    uint64_t due_ns = link_maintain();
    if (!link_is_up())
        inputs_watch(link_socket(), FROM_HOST);
    return due_ns;
}

/* Returns when there is next something to do, even if nothing happens. */
static uint64_t work(void)
{
    state.worked_ns = clock_now();
    levels_read_terms();
    bool finished = finish_requests(0, SHARE_REQUEST);
    finished &= faults_serve();
    size_t waiting = fault_queue_length();
    finished &= finish_requests(SHARE_REQUEST, CHANNEL_REQUESTS);
    uint64_t due_ns = do_chores();
    due_ns = min_u64(due_ns, keep_link());
    credentials_catch_up();
    due_ns = min_u64(due_ns, inherited_measure());
    due_ns = min_u64(due_ns, huge_rejoin());
    due_ns = min_u64(due_ns, scan_step());
    due_ns = min_u64(due_ns, home_step());
    uint64_t evict_ns = evict_step();
    if (evict_ns == 0)
        note_activity();
    if (fault_queue_length() > waiting) /* some were read while waiting for the mover */
        due_ns = 0;
    if (!finished || errands_are_waiting()) { /* nothing says when the kernel will relent */
        due_ns = min_u64(due_ns, clock_now() + state.retry_ns);
        state.retry_ns = min_u64(2 * state.retry_ns, LAST_RETRY_NS);
    }
    holds_announce(false);
    levels_publish();
    return min_u64(min_u64(due_ns, evict_ns), stalls_report());
}

/* Most rounds bring one fault and nothing else, with the caches cold. */
static bool serve_faults_alone(void)
{
    if (clock_now() >= min_u64(state.due_ns, state.worked_ns + WORK_EVERY_NS) ||
        requests_have_answer())
        return false;
    faults_serve();
    state.due_ns = min_u64(state.due_ns, state.chores_ns);
    return fault_queue_length() == 0 && !evict_has_work() && !levels_want_more();
}

long pager_open(int knocks)
{
    long result = inputs_open();
    if (result < 0)
        return result;
    inputs_watch(uffd_descriptor(), FROM_FAULTS);
    inputs_watch(link_socket(), FROM_HOST);
    inputs_watch(knocks, FROM_PROGRAM);
    inputs_watch(workers_bell(), FROM_WORKERS);
    clock_refresh();
    own_keep_reserve();
    levels_read_terms();
    events_serve_mover_with(faults_serve_mover);
    clean_forget_protection();
    scan_start();
    evict_start();
    note_activity();
    state.due_ns = 0;
    return staging_start();
}

void pager_run_round(void)
{
    unsigned inputs = wait_for_input(state.due_ns);
    take_input(inputs);
    if (inputs != FROM_FAULTS || !serve_faults_alone())
        state.due_ns = work();
}
