#include "agent/pager/credentials.h"

#include "agent/memory/events.h"
#include "agent/os/threads.h"
#include "agent/pager/errands.h"

static struct ids wanted = {.users = {ID_UNCHANGED, ID_UNCHANGED, ID_UNCHANGED},
                            .groups = {ID_UNCHANGED, ID_UNCHANGED, ID_UNCHANGED},
                            .more_count = -1};
static bool scanner_is_behind;

static void follow(void)
{
    ids_apply(&wanted);
}

static long follow_on_all_threads(const struct call *unused)
{
    (void)unused;
    follow();
    events_await_job(follow);
    scanner_is_behind = true;
    credentials_catch_up();
    return 0;
}

static long tell_process(const struct call *unused)
{
    (void)unused;
    return ids_process();
}

void credentials_catch_up(void)
{
    if (scanner_is_behind && !scanner.busy) {
        scanner_is_behind = false;
        worker_give(&scanner, follow);
    }
}

void credentials_changed(void)
{
    /* A vfork child's ids are its own. */
    if (!errands_are_served() || errand_run(tell_process, NULL) != ids_process())
        return;
    ids_read(&wanted);
    errand_run(follow_on_all_threads, NULL);
}

void credentials_set(const uint32_t *users, const uint32_t *groups)
{
    if (!errands_are_served())
        return;
    for (size_t i = 0; i < COUNT_OF(wanted.users); i++) {
        if (users && users[i] != ID_UNCHANGED)
            wanted.users[i] = users[i];
        if (groups && groups[i] != ID_UNCHANGED)
            wanted.groups[i] = groups[i];
    }
    if (!users && !groups)
        wanted.more_count = 0;
    errand_run(follow_on_all_threads, NULL);
}
