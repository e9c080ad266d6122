/* Each caller claims a slot, and waits at that slot's door:
 *
 *   FREE -> CLAIMED -> POSTED    by the caller
 *   POSTED -> DONE               by the pager, which then opens the door
 *   DONE -> SPENT                by the caller
 *   SPENT -> CLAIMED -> FREE     by the pager, which shuts the door in between
 *
 * A door that is open too early costs only time, since the caller goes by the phase. */
#include "agent/pager/errands.h"

#include "agent/os/clock.h"
#include "agent/os/door.h"
#include "agent/os/signals.h"
#include "agent/os/threads.h"
#include "base/clock.h"

#define IDLE_LOOK_NS MILLISECONDS(1)

enum slot_phase {
    FREE,
    CLAIMED,
    POSTED,
    DONE,
    SPENT
};

enum service {
    NOT_YET,
    SERVED,
    ENDED
};

enum lock_state {
    UNLOCKED,
    HELD,
    CONTENDED
};

static struct slot {
    _Atomic uint32_t phase;
    const void *thread;
    const void *_Atomic frame; /* the caller's, on its stack */
    call_handler *task;
    struct call call;
    long result;
    uint64_t first_tried_ns;
} slots[DOORS];

static _Atomic uint32_t lock_word;

static struct {
    _Atomic uint32_t service;
    _Atomic size_t reach; /* all slots from here on are free */
    _Atomic long posted;
    uint64_t looked_ns;
    uint64_t first_tried_ns; /* of the errand that is running; 0 on its first try */
    void (*sequel)(void);
    void (*chores[8])(void);
} state;

void errands_lock(struct errand_lock *lock)
{
    lock->signal_mask = signals_block();
    uint32_t expected = UNLOCKED;
    if (atomic_compare_exchange_strong(&lock_word, &expected, HELD))
        return;
    while (atomic_exchange(&lock_word, CONTENDED) != UNLOCKED)
        futex_wait_briefly(&lock_word, CONTENDED, SECONDS(1));
}

void errands_unlock(const struct errand_lock *lock)
{
    if (atomic_exchange(&lock_word, UNLOCKED) == CONTENDED)
        futex_wake_one(&lock_word);
    signals_restore(lock->signal_mask);
}

static bool change_phase(size_t index, uint32_t from, enum slot_phase to)
{
    if (slots[index].phase != from ||
        !atomic_compare_exchange_strong(&slots[index].phase, &from, to))
        return false;
    for (size_t reach = state.reach; reach <= index;)
        atomic_compare_exchange_weak(&state.reach, &reach, index + 1);
    return true;
}

static size_t claim_slot(const void *frame)
{
    for (uint32_t wanted = FREE;; wanted = wanted == FREE ? SPENT : FREE) {
        for (size_t i = 0; i < DOORS; i++) {
            if (change_phase(i, wanted, CLAIMED))
                return i;
            /* A signal handler has jumped out of an earlier wait in this very frame. */
            if (slots[i].phase == DONE && slots[i].frame == frame) {
                slots[i].frame = NULL;
                slots[i].phase = SPENT;
            }
        }
    }
}

static long ask_pager(call_handler *task, const struct call *call)
{
    size_t index = claim_slot(__builtin_frame_address(0));
    struct slot *slot = &slots[index];
    slot->thread = __builtin_thread_pointer();
    slot->frame = __builtin_frame_address(0);
    slot->task = task;
    slot->call = *call;
    slot->first_tried_ns = 0;
    state.posted++;
    slot->phase = POSTED;
    while (slot->phase != DONE && state.service != ENDED)
        door_pass(index);
    long result = slot->phase == DONE ? slot->result : ERRAND_UNSERVED;
    slot->frame = NULL;
    slot->phase = SPENT;
    return result;
}

long errand_run(call_handler *task, const struct call *call)
{
    call = call ? call : ARGUMENTS(0);
    if (state.service == NOT_YET) {
        struct errand_lock lock;
        errands_lock(&lock);
        bool is_ours = state.service == NOT_YET;
        long result = is_ours ? task(call) : 0;
        errands_unlock(&lock);
        if (is_ours)
            return result;
    }
    return state.service == ENDED ? ERRAND_UNSERVED : ask_pager(task, call);
}

bool errands_are_served(void)
{
    return state.service == SERVED;
}

bool errands_have_ended(void)
{
    return state.service == ENDED;
}

void errands_end(void)
{
    state.service = ENDED;
}

void errands_forget_other_threads(void)
{
    lock_word = UNLOCKED;
    for (size_t i = 0; i < state.reach; i++) {
        struct slot *slot = &slots[i];
        if (slot->frame && slot->thread == __builtin_thread_pointer())
            continue; /* a signal handler has forked */
        slot->frame = NULL;
        slot->phase = FREE;
    }
    state.posted = 0;
    for (size_t i = 0; i < state.reach; i++)
        state.posted += slots[i].phase == POSTED;
}

long errands_open(int device)
{
    state.looked_ns = 0;
    return doors_start(device);
}

void errands_begin(void)
{
    state.service = SERVED;
}

bool errands_are_waiting(void)
{
    return state.posted > 0;
}

void errands_add_chore(void (*chore)(void))
{
    size_t i = 0;
    while (state.chores[i] && state.chores[i] != chore)
        i++;
    state.chores[i] = chore;
}

bool errand_is_new(void)
{
    return state.first_tried_ns == 0;
}

uint64_t errand_age_ns(void)
{
    return errand_is_new() ? 0 : clock_now() - state.first_tried_ns;
}

void errand_then(void (*sequel)(void))
{
    state.sequel = sequel;
}

/* Also lets through a thread that only reads all its memory, as a garbage collector may. */
static void hear_knocks(void)
{
    size_t doors[16];
    for (size_t i = doors_read_knocks(doors, COUNT_OF(doors)); i-- > 0;)
        if (change_phase(doors[i], FREE, SPENT) || slots[doors[i]].phase != POSTED)
            door_open(doors[i]);
}

/* Whether it is finished. */
static bool try_errand(size_t index)
{
    struct slot *slot = &slots[index];
    state.first_tried_ns = slot->first_tried_ns;
    slot->result = slot->task(&slot->call);
    if (slot->result == ERRAND_AGAIN) {
        slot->first_tried_ns = slot->first_tried_ns ? slot->first_tried_ns : clock_now();
        return false;
    }
    void (*sequel)(void) = state.sequel;
    state.sequel = NULL;
    state.posted--;
    slot->phase = DONE;
    door_open(index);
    if (sequel)
        sequel();
    return true;
}

static void shut_spent_doors(void)
{
    for (size_t i = 0; i < state.reach; i++) {
        if (change_phase(i, SPENT, CLAIMED)) {
            door_shut(i);
            slots[i].phase = FREE;
        }
    }
}

void errands_serve(void)
{
    if (!errands_are_waiting() && clock_now() - state.looked_ns < IDLE_LOOK_NS)
        return;
    state.looked_ns = clock_now();
    hear_knocks();
    bool finished_one = false;
    for (size_t i = 0; errands_are_waiting() && i < state.reach; i++)
        if (slots[i].phase == POSTED)
            finished_one |= try_errand(i);
    if (finished_one)
        shut_spent_doors();
    for (size_t i = 0; i < COUNT_OF(state.chores) && state.chores[i]; i++)
        state.chores[i]();
}
