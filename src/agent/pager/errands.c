#include "agent/pager/errands.h"

#include <linux/futex.h>
#include <signal.h>
#include <sys/signalfd.h>

#include "agent/os/threads.h"
#include "base/syscall.h"

/* The program cannot reach the pager's descriptors, so it knocks with a signal. libc keeps this
 * one for itself and only ever aims it at its own threads. */
#define KNOCK_SIGNAL 32

enum lock_state {
    FREE,
    HELD,
    CONTENDED
};

static _Atomic uint32_t lock_word;

static struct {
    _Atomic uint32_t pending;
    call_handler *task;
    struct call call;
    long result;
    _Atomic bool served;
    long process, pager;
    long knocks;
} mailbox;

void errands_lock(struct errand_lock *lock)
{
    uint64_t everything = UINT64_MAX;
    SYS(rt_sigprocmask, SIG_SETMASK, &everything, &lock->signal_mask, sizeof(everything));
    uint32_t expected = FREE;
    if (atomic_compare_exchange_strong(&lock_word, &expected, HELD))
        return;
    while (atomic_exchange(&lock_word, CONTENDED) != FREE)
        SYS(futex, &lock_word, FUTEX_WAIT_PRIVATE, CONTENDED, NULL);
}

void errands_unlock(const struct errand_lock *lock)
{
    if (atomic_exchange(&lock_word, FREE) == CONTENDED)
        SYS(futex, &lock_word, FUTEX_WAKE_PRIVATE, 1);
    SYS(rt_sigprocmask, SIG_SETMASK, &lock->signal_mask, NULL, sizeof(lock->signal_mask));
}

long errand_run(call_handler *task, const struct call *call)
{
    if (!mailbox.served)
        return task(call);
    mailbox.task = task;
    mailbox.call = call ? *call : (struct call){0};
    atomic_store(&mailbox.pending, true);
    /* If the signal queue is full, the pager still finds the errand on its next round. */
    SYS(tgkill, mailbox.process, mailbox.pager, KNOCK_SIGNAL);
    futex_wait(&mailbox.pending, true);
    return mailbox.result;
}

long errands_open(void)
{
    uint64_t knock = 1ULL << (KNOCK_SIGNAL - 1);
    mailbox.process = SYS(getpid, 0);
    mailbox.pager = SYS(gettid, 0);
    mailbox.knocks = SYS(signalfd4, -1, &knock, sizeof(knock), SFD_NONBLOCK | SFD_CLOEXEC);
    return mailbox.knocks;
}

bool errands_are_waiting(void)
{
    return atomic_load(&mailbox.pending);
}

void errands_serve(void)
{
    struct signalfd_siginfo knocks[2];
    SYS(read, mailbox.knocks, knocks, sizeof(knocks));
    if (!atomic_load(&mailbox.pending))
        return;
    mailbox.result = mailbox.task(&mailbox.call);
    futex_set(&mailbox.pending, false);
}

bool errands_are_served(void)
{
    return mailbox.served;
}

void errands_set_served(bool served)
{
    mailbox.served = served;
}

long errands_process(void)
{
    return mailbox.process;
}
