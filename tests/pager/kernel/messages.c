#include "kernel/messages.h"

#include <string.h>

#include "report.h"
#include "scenario.h"
#include "scheduler.h"

struct waiter {
    struct uffd_msg message;
    bool is_read, may_go_on;
};

static struct waiter *waiters[16]; /* oldest first */
static size_t waiting, changes;

static bool is_fault(const struct waiter *waiter)
{
    return waiter->message.event == UFFD_EVENT_PAGEFAULT;
}

static bool may_go_on(const void *waiter)
{
    return ((const struct waiter *)waiter)->may_go_on;
}

static void wait_in_queue(struct uffd_msg message, uint64_t deadline_ns)
{
    require(strcmp(task_name(), "pager") != 0, "the pager waits for itself");
    struct waiter waiter = {.message = message};
    waiters[waiting++] = &waiter;
    wait_until(may_go_on, &waiter, deadline_ns);
    size_t kept = 0;
    for (size_t i = 0; i < waiting; i++)
        if (waiters[i] != &waiter)
            waiters[kept++] = waiters[i];
    waiting = kept;
}

void fault_raise(uintptr_t address, uint64_t flags)
{
    trace("faults at %#lx, flags %lu", address, flags);
    struct uffd_msg message = {.event = UFFD_EVENT_PAGEFAULT,
                               .arg.pagefault = {flags, address, {task_id()}}};
    wait_in_queue(message, one_in(32) ? time_now() + MICROSECONDS(roll_size(1000)) : NEVER);
}

void faults_wake(uintptr_t start, size_t bytes)
{
    for (size_t i = 0; i < waiting; i++)
        if (is_fault(waiters[i]) && waiters[i]->message.arg.pagefault.address - start < bytes)
            waiters[i]->is_read = waiters[i]->may_go_on = true;
}

void event_announce(void)
{
    changes++;
}

void event_raise(struct uffd_msg event)
{
    preempt();
    wait_in_queue(event, NEVER);
    preempt();
    changes--;
    trace("its event %#x has been read", event.event);
}

bool change_is_under_way(void)
{
    return changes > 0;
}

bool messages_are_unread(void)
{
    for (size_t i = 0; i < waiting; i++)
        if (!waiters[i]->is_read)
            return true;
    return false;
}

static struct waiter *next_unread(void)
{
    struct waiter *event = NULL;
    for (size_t i = 0; i < waiting; i++) {
        if (waiters[i]->is_read)
            continue;
        if (is_fault(waiters[i]) && event)
            meet(FAULT_BEFORE_OLDER_EVENT);
        if (is_fault(waiters[i]))
            return waiters[i];
        event = event ? event : waiters[i];
    }
    return event;
}

size_t messages_read(struct uffd_msg *into, size_t room)
{
    size_t count = 0;
    for (struct waiter *waiter; count < room && (waiter = next_unread());) {
        waiter->is_read = true;
        waiter->may_go_on = !is_fault(waiter);
        into[count++] = waiter->message;
    }
    return count;
}

void messages_forget(void)
{
    waiting = changes = 0;
}
