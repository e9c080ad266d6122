#include "kernel/fork.h"

#include "kernel/messages.h"
#include "kernel/space.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static uint64_t relative_ends_ns;

bool relative_is_alive(void)
{
    return time_now() < relative_ends_ns;
}

/* The child has no userfaultfd, and so no page of its is write-protected. */
static void pass_to_child(uintptr_t address)
{
    struct entry *entry = entry_at(address);
    if (entry->traits.is_not_forked || entry->traits.is_wiped_on_fork)
        entry_clear(address);
    if (entry->traits.is_not_forked)
        entry->traits = (struct traits){0};
    entry->traits.watch = 0;
    entry->is_protected = false;
}

void kernel_fork(bool as_child)
{
    trace("forks, and goes on as the %s", as_child ? "child" : "parent");
    meet(as_child ? WENT_ON_AS_CHILD : WENT_ON_AS_PARENT);
    relative_ends_ns = time_now() + MILLISECONDS(roll_size(4000));
    FOR_EACH_PAGE (at, PROGRAM_START, SPACE_END) {
        const struct entry *entry = entry_at(at);
        if (entry->page && !entry->traits.is_not_forked && !entry->traits.is_wiped_on_fork)
            entry->page->is_inherited = true;
        if (as_child)
            pass_to_child(at);
    }
    if (as_child) {
        tasks_end_others_in_guest();
        messages_forget();
    }
}
