#include "agent/pager/errands.h"

#include "agent/pager/credentials.h"
#include "scheduler.h"
#include "stand_ins/readable.h"

static struct {
    bool is_served, is_locked, is_pending;
    call_handler *task;
    const struct call *call;
    long result;
} mailbox;

long errand_run(call_handler *task, const struct call *call)
{
    if (!mailbox.is_served)
        return task(call);
    wait_for_flag(&mailbox.is_locked, false);
    mailbox.is_locked = mailbox.is_pending = true;
    mailbox.task = task;
    mailbox.call = call;
    wait_for_flag(&mailbox.is_pending, false);
    mailbox.is_locked = false;
    return mailbox.result;
}

void errands_set_served(bool served)
{
    mailbox.is_served = served;
}

bool errands_are_waiting(void)
{
    return mailbox.is_pending;
}

bool knocks_are_readable(void)
{
    return mailbox.is_pending;
}

void errands_serve(void)
{
    if (!mailbox.is_pending)
        return;
    mailbox.result = mailbox.task(mailbox.call);
    mailbox.is_pending = false;
}

void credentials_catch_up(void)
{
}
