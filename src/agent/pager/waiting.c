#include "agent/pager/waiting.h"

#include "agent/client/link.h"
#include "agent/client/requests.h"
#include "agent/memory/events.h"
#include "agent/os/clock.h"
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

bool waiting_is_spinning(void)
{
    return waiting_is_brief() && spin_is_welcome(&state.spinner, clock_now());
}

/* Whether it read the userfaultfd before `end_ns`, an answer or an errand. */
static bool spin(uint64_t end_ns)
{
    if (link_channel()->watching == 0)
        link_channel()->watching = 1;
    for (uint64_t yielded_ns = clock_now(); !events_read(); clock_refresh()) {
        if (clock_now() >= end_ns || requests_have_answer() || errands_are_waiting())
            return false;
        if (clock_now() - yielded_ns >= YIELD_EVERY_NS)
            yielded_ns = spin_give_way(&state.spinner, clock_now());
    }
    return true;
}

static bool poll_until(struct pollfd *sources, size_t count, uint64_t due_ns)
{
    if (due_ns > clock_now() && link_channel()->watching) {
        link_channel()->watching = 0;
        due_ns = requests_have_answer() ? 0 : due_ns; /* it may have come without a ring */
    }
    struct timespec patience = to_timespec(excess_u64(due_ns, clock_now()));
    SYS(ppoll, sources, count, &patience);
    state.polled_ns = clock_refresh();
    return sources[0].revents && events_read();
}

static bool spin_then_poll(struct pollfd *sources, size_t count, uint64_t due_ns)
{
    if (clock_now() - state.polled_ns > POLL_EVERY_NS)
        return poll_until(sources, count, 0);
    if (spin(min_u64(due_ns, clock_now() + SPIN_NS)))
        return true;
    return clock_now() < due_ns && !requests_have_answer() && poll_until(sources, count, due_ns);
}

bool wait_for_input(struct pollfd *sources, size_t count, uint64_t due_ns)
{
    uint64_t start_ns = clock_refresh();
    for (size_t i = 0; i < count; i++)
        sources[i].revents = 0;
    if (!(waiting_is_spinning() ? spin_then_poll : poll_until)(sources, count, due_ns))
        return false;
    if (clock_now() - start_ns < SPIN_NS)
        state.confidence += state.confidence < MAX_CONFIDENCE;
    else
        state.confidence -= state.confidence > 0;
    state.last_fault_ns = clock_now();
    return true;
}
