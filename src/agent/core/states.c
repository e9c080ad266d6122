#include "agent/core/states.h"

/* The report's figure 4. "Remote shared" is a remote page whose record has other holds or whose
 * slot has other claims, or a shared page whose frame has been evicted. */
#define TO(state) (PAGE_##state + 1)
#define ENDS [ON_DISCARD] = TO(UNTOUCHED), [ON_UNMAP] = TO(UNTOUCHED)

static const uint8_t transitions[PAGE_STATES][PAGE_CHANGES] = {
    [PAGE_UNTOUCHED] = {ENDS, [ON_ARRIVAL] = TO(LOCAL)},
    [PAGE_DROPPED] = {ENDS, [ON_ARRIVAL] = TO(LOCAL)},
    [PAGE_LOCAL] = {ENDS, [ON_TAKE] = TO(STAGED)},
    [PAGE_STAGED] = {ENDS, [ON_ARRIVAL] = TO(LOCAL), [ON_PARK] = TO(PARKED),
                     [ON_DEPARTURE] = TO(LEAVING), [ON_FOUND_ZERO] = TO(DROPPED)},
    [PAGE_PARKED] = {ENDS, [ON_ARRIVAL] = TO(LOCAL), [ON_DEPARTURE] = TO(LEAVING)},
    [PAGE_LEAVING] =
        {ENDS, [ON_ARRIVAL] = TO(LOCAL), [ON_STORED] = TO(REMOTE), [ON_FRAME_MAPPED] = TO(SHARED)},
    [PAGE_REMOTE] = {ENDS, [ON_ARRIVAL] = TO(LOCAL), [ON_ASKED] = TO(FETCHING),
                     [ON_FRAME_MAPPED] = TO(SHARED), [ON_LOSS] = TO(POISONED)},
    [PAGE_FETCHING] = {ENDS, [ON_ARRIVAL] = TO(LOCAL), [ON_ABANDONED] = TO(REMOTE)},
    [PAGE_SHARED] =
        {[ON_DISCARD] = TO(HOLLOW), [ON_UNMAP] = TO(UNTOUCHED), [ON_FRAME_UNMAPPED] = TO(REMOTE)},
    [PAGE_HOLLOW] = {[ON_DISCARD] = TO(HOLLOW),
                     [ON_UNMAP] = TO(UNTOUCHED),
                     [ON_FRAME_UNMAPPED] = TO(UNTOUCHED)},
    [PAGE_POISONED] = {ENDS},
};

enum page_state page_next_state(enum page_state state, enum page_change change)
{
    uint8_t next = transitions[state][change];
    return next ? (enum page_state)(next - 1) : PAGE_STATES;
}
