#include "agent/pager/waiting.h"

#include "agent/client/link.h"
#include "agent/client/requests.h"
#include "agent/client/stats.h"
#include "agent/memory/events.h"
#include "agent/os/clock.h"
#include "agent/os/inputs.h"
#include "agent/os/threads.h"
#include "agent/pager/errands.h"
#include "base/spin.h"

#define POLL_EVERY_NS MICROSECONDS(200) /* for the sources that a spin does not watch */
#define YIELD_EVERY_NS MICROSECONDS(1)
#define MAX_CONFIDENCE 8

static struct {
    struct spinner spinner;
    unsigned confidence; /* that the next fault is near */
    uint64_t last_fault_ns;
    uint64_t polled_ns;
} state;

bool waiting_is_brief(void)
{
    return state.confidence > MAX_CONFIDENCE / 2 &&
           clock_now() - state.last_fault_ns < 10 * SPIN_NS;
}

static bool should_spin(void)
{
    return waiting_is_brief() && spin_is_welcome(&state.spinner, clock_now()) &&
           !host_has_feature(HOST_RAISED_PRIORITY);
}

/* Whether it read the userfaultfd before `end_ns`, an answer or an errand. */
static bool spin(uint64_t end_ns)
{
    bool was_busy = mover.busy;
    if (link_channel()->watching == 0)
        link_channel()->watching = 1;
    for (uint64_t yielded_ns = clock_now(); !events_read(); clock_refresh()) {
        if (clock_now() >= end_ns || requests_have_answer() || errands_are_waiting() ||
            mover.busy != was_busy)
            return false;
        if (clock_now() - yielded_ns >= YIELD_EVERY_NS)
            yielded_ns = spin_give_way(&state.spinner, clock_now());
    }
    return true;
}

static unsigned poll_until(uint64_t due_ns)
{
    if (due_ns > clock_now() && link_channel()->watching) {
        link_channel()->watching = 0;
        due_ns = requests_have_answer() ? 0 : due_ns; /* it may have come without a ring */
    }
    unsigned inputs = inputs_wait(excess_u64(due_ns, clock_now()));
    state.polled_ns = clock_refresh();
    return (inputs & FROM_FAULTS) && !events_read() ? inputs & ~(unsigned)FROM_FAULTS : inputs;
}

static unsigned spin_then_poll(uint64_t due_ns)
{
    if (clock_now() - state.polled_ns > POLL_EVERY_NS)
        return poll_until(0);
    if (spin(min_u64(due_ns, clock_now() + SPIN_NS)))
        return FROM_FAULTS;
    return clock_now() < due_ns && !requests_have_answer() ? poll_until(due_ns) : 0;
}

unsigned wait_for_input(uint64_t due_ns)
{
    uint64_t start_ns = clock_refresh();
    unsigned inputs = should_spin() ? spin_then_poll(due_ns) : poll_until(due_ns);
    if (!(inputs & FROM_FAULTS))
        return inputs;
    if (clock_now() - start_ns < SPIN_NS)
        state.confidence += state.confidence < MAX_CONFIDENCE;
    else
        state.confidence -= state.confidence > 0;
    state.last_fault_ns = clock_now();
    return inputs;
}
