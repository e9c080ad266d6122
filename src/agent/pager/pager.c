#include "agent/pager/pager.h"

#include <poll.h>

#include "agent/client/holds.h"
#include "agent/client/link.h"
#include "agent/client/requests.h"
#include "agent/core/fault_queue.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/memory/staging.h"
#include "agent/os/clock.h"
#include "agent/os/proc.h"
#include "agent/os/threads.h"
#include "agent/os/uffd.h"
#include "agent/pager/credentials.h"
#include "agent/pager/errands.h"
#include "agent/pager/evict.h"
#include "agent/pager/faults.h"
#include "agent/pager/fetch.h"
#include "agent/pager/frames.h"
#include "agent/pager/levels.h"
#include "agent/pager/scan.h"
#include "agent/pager/snapshot.h"
#include "agent/pager/waiting.h"
#include "base/clock.h"
#include "base/syscall.h"

#define BUSY_CHORES_NS MILLISECONDS(20)
#define IDLE_CHORES_NS MILLISECONDS(700)
#define FIRST_RETRY_NS MICROSECONDS(50)
#define LAST_RETRY_NS MILLISECONDS(10)

enum source {
    FROM_FAULTS,
    FROM_HOST,
    FROM_PROGRAM,
    FROM_WORKERS,
    SOURCES
};

static struct {
    struct pollfd sources[SOURCES];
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
    for (size_t i = first; i < end; i++)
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
    evict_publish_victim_age();
    requests_trim();
    table_trim();
    errands_serve();
    snapshot_wait_if_frozen();
    int status = is_idle ? proc_status_if_finished(THREAD_COUNT) : -1;
    if (status >= 0)
        SYS(exit_group, status);
    state.chores_ns = clock_now() + (is_idle ? IDLE_CHORES_NS : BUSY_CHORES_NS);
    return state.chores_ns;
}

static void note_activity(void)
{
    state.active_ns = clock_now();
    state.chores_ns = min_u64(state.chores_ns, clock_now() + BUSY_CHORES_NS);
    state.retry_ns = FIRST_RETRY_NS;
}

static void take_input(void)
{
    if (state.sources[FROM_HOST].revents)
        link_receive();
    if (state.sources[FROM_WORKERS].revents)
        workers_clear_bell();
    if (state.sources[FROM_PROGRAM].revents) {
        note_activity();
        errands_serve();
        snapshot_wait_if_frozen();
    }
}

/* Returns when there is next something to do, even if nothing happens. */
static uint64_t work(void)
{
    levels_read_terms();
    bool finished = finish_requests(0, SHARE_REQUEST);
    faults_serve();
    finished &= finish_requests(SHARE_REQUEST, CHANNEL_REQUESTS);
    uint64_t due_ns = min_u64(link_maintain(), do_chores());
    credentials_catch_up();
    due_ns = min_u64(due_ns, scan_step());
    uint64_t evict_ns = evict_step();
    if (evict_ns == 0)
        note_activity();
    if (!finished || fault_queue_length() > 0) { /* nothing says when the kernel will relent */
        due_ns = min_u64(due_ns, clock_now() + state.retry_ns);
        state.retry_ns = min_u64(2 * state.retry_ns, LAST_RETRY_NS);
    }
    holds_announce(false);
    levels_publish();
    return min_u64(due_ns, evict_ns);
}

long pager_open(int knocks)
{
    state.sources[FROM_FAULTS] = (struct pollfd){uffd_descriptor(), POLLIN, 0};
    state.sources[FROM_HOST] = (struct pollfd){-1, POLLIN, 0};
    state.sources[FROM_PROGRAM] = (struct pollfd){knocks, POLLIN, 0};
    state.sources[FROM_WORKERS] = (struct pollfd){workers_bell(), POLLIN, 0};
    clock_refresh();
    levels_read_terms();
    events_serve_mover_with(faults_serve_mover);
    scan_start();
    note_activity();
    return staging_start();
}

void pager_run_round(void)
{
    uint64_t due_ns = work();
    state.sources[FROM_HOST].fd = link_socket();
    if (wait_for_input(state.sources, SOURCES, due_ns))
        note_activity();
    take_input();
}
