#include "agent/pager/credentials.h"

#include <unistd.h>

#include "agent/memory/events.h"
#include "agent/os/call.h"
#include "agent/os/threads.h"
#include "agent/pager/errands.h"
#include "base/syscall.h"

static struct {
    uid_t users[3];
    gid_t groups[3];
    gid_t more_groups[1024];
    long more_count;
    bool scanner_is_behind;
} wanted;

/* One call has changed one of these. The others change nothing, or fail harmlessly. */
static void follow(void)
{
    SYS(setgroups, wanted.more_count, wanted.more_groups);
    SYS(setresgid, wanted.groups[0], wanted.groups[1], wanted.groups[2]);
    SYS(setresuid, wanted.users[0], wanted.users[1], wanted.users[2]);
}

static long follow_on_all_threads(const struct call *unused)
{
    (void)unused;
    follow();
    events_await_job(follow);
    wanted.scanner_is_behind = true;
    credentials_catch_up();
    return 0;
}

void credentials_catch_up(void)
{
    if (wanted.scanner_is_behind && !scanner.busy) {
        wanted.scanner_is_behind = false;
        worker_give(&scanner, follow);
    }
}

void credentials_changed(void)
{
    if (!errands_are_served() ||
        SYS(getpid, 0) != errands_process()) /* a vfork child's ids are its own */
        return;
    struct errand_lock lock;
    errands_lock(&lock);
    SYS(getresuid, &wanted.users[0], &wanted.users[1], &wanted.users[2]);
    SYS(getresgid, &wanted.groups[0], &wanted.groups[1], &wanted.groups[2]);
    long count = SYS(getgroups, COUNT_OF(wanted.more_groups), wanted.more_groups);
    wanted.more_count = count < 0 ? 0 : count;
    errand_run(follow_on_all_threads, NULL);
    errands_unlock(&lock);
}
