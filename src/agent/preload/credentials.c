#include "agent/preload/credentials.h"

#include <grp.h>
#include <unistd.h>

#include "agent/agent.h"
#include "agent/os/libc.h"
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
    if (!agent.running || SYS(getpid, 0) != agent.pid) /* a vfork child's ids are its own */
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

/* NOLINTBEGIN(bugprone-macro-parentheses, readability-inconsistent-declaration-parameter-name) */
#define FOLLOW(name, parameters, arguments)                                                        \
    EXPORTED int name parameters                                                                   \
    {                                                                                              \
        int result = ((int(*) parameters)libc_find(#name).address)arguments;                       \
        if (result == 0)                                                                           \
            credentials_changed();                                                                 \
        return result;                                                                             \
    }

FOLLOW(setuid, (uid_t user), (user))
FOLLOW(seteuid, (uid_t user), (user))
FOLLOW(setreuid, (uid_t real, uid_t effective), (real, effective))
FOLLOW(setresuid, (uid_t real, uid_t effective, uid_t saved), (real, effective, saved))
FOLLOW(setgid, (gid_t group), (group))
FOLLOW(setegid, (gid_t group), (group))
FOLLOW(setregid, (gid_t real, gid_t effective), (real, effective))
FOLLOW(setresgid, (gid_t real, gid_t effective, gid_t saved), (real, effective, saved))
FOLLOW(setgroups, (size_t count, const gid_t *groups), (count, groups))
FOLLOW(initgroups, (const char *user, gid_t group), (user, group))
/* NOLINTEND(bugprone-macro-parentheses, readability-inconsistent-declaration-parameter-name) */
