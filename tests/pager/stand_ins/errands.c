#include "agent/pager/errands.h"

#include "agent/os/clock.h"
#include "agent/pager/credentials.h"
#include "scheduler.h"
#include "stand_ins/readable.h"

struct errand {
    call_handler *task;
    struct call call;
    long result;
    uint64_t first_tried_ns;
    bool is_done;
};

static struct {
    bool is_served, has_knock;
    struct errand *waiting[8];
    const struct errand *running;
    void (*sequel)(void);
} state;

long errand_run(call_handler *task, const struct call *call)
{
    struct errand errand = {task, call ? *call : *ARGUMENTS(0)};
    if (!state.is_served)
        return task(&errand.call);
    size_t slot = 0;
    while (state.waiting[slot])
        slot++;
    state.waiting[slot] = &errand;
    state.has_knock = true;
    wait_for_flag(&errand.is_done, true);
    return errand.result;
}

void errands_begin(void)
{
    state.is_served = true;
}

void errands_forget_other_threads(void)
{
    for (size_t slot = 0; slot < COUNT_OF(state.waiting); slot++)
        state.waiting[slot] = NULL;
}

bool errands_are_waiting(void)
{
    for (size_t slot = 0; slot < COUNT_OF(state.waiting); slot++)
        if (state.waiting[slot])
            return true;
    return false;
}

bool knocks_are_readable(void)
{
    return state.has_knock;
}

static void try_errand(struct errand **slot)
{
    struct errand *errand = *slot;
    state.running = errand;
    errand->result = errand->task(&errand->call);
    if (errand->result == ERRAND_AGAIN) {
        errand->first_tried_ns = errand_is_new() ? clock_now() : errand->first_tried_ns;
        return;
    }
    void (*sequel)(void) = state.sequel;
    state.sequel = NULL;
    *slot = NULL;
    errand->is_done = true;
    if (sequel)
        sequel();
}

void errands_serve(void)
{
    state.has_knock = false;
    for (size_t slot = 0; slot < COUNT_OF(state.waiting); slot++)
        if (state.waiting[slot])
            try_errand(&state.waiting[slot]);
}

bool errand_is_new(void)
{
    return state.running->first_tried_ns == 0;
}

uint64_t errand_age_ns(void)
{
    return errand_is_new() ? 0 : clock_now() - state.running->first_tried_ns;
}

void errand_then(void (*sequel)(void))
{
    state.sequel = sequel;
}

/* The chores are for callers that a signal handler has taken away, and for reports. */
void errands_add_chore(void (*chore)(void))
{
    (void)chore;
}

void credentials_catch_up(void)
{
}
