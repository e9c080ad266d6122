#include "agent/os/signals.h"

#include <signal.h>

#include "base/syscall.h"

#define BIT_OF(signal) (1ULL << ((signal) - 1))

static const int stop_signals[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};

uint64_t signals_block(void)
{
    uint64_t everything = UINT64_MAX, before = 0;
    SYS(rt_sigprocmask, SIG_SETMASK, &everything, &before, sizeof(before));
    return before;
}

void signals_restore(uint64_t mask)
{
    SYS(rt_sigprocmask, SIG_SETMASK, &mask, NULL, sizeof(mask));
}

static uintptr_t handler_of(int signal)
{
    uintptr_t action[4] = {0}; /* the kernel's struct sigaction, which starts with the handler */
    SYS(rt_sigaction, signal, NULL, action, sizeof(uint64_t));
    return action[0];
}

bool signals_ask_to_stop(uint64_t mask)
{
    uint64_t pending = 0;
    SYS(rt_sigpending, &pending, sizeof(pending));
    for (size_t i = 0; i < COUNT_OF(stop_signals); i++)
        if ((pending & ~mask & BIT_OF(stop_signals[i])) &&
            handler_of(stop_signals[i]) != (uintptr_t)SIG_IGN)
            return true;
    return false;
}

void signals_allow_unhandled(uint64_t mask)
{
    uint64_t blocked = UINT64_MAX;
    for (size_t i = 0; i < COUNT_OF(stop_signals); i++)
        if (handler_of(stop_signals[i]) == (uintptr_t)SIG_DFL)
            blocked &= ~BIT_OF(stop_signals[i]);
    signals_restore(blocked | mask);
}
