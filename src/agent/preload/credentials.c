/* libc's functions that change ids, followed by pager/credentials.h. */
#include <grp.h>
#include <unistd.h>

#include "agent/os/libc.h"
#include "agent/pager/credentials.h"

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
