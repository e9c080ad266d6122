/* libc's functions that change ids, followed by pager/credentials.h. */
#include <dlfcn.h>
#include <grp.h>
#include <unistd.h>

#include "agent/os/libc.h"
#include "agent/pager/credentials.h"
#include "agent/preload/filters.h"
#include "agent/preload/status.h"

#define IDS(...) ((const uint32_t[]){__VA_ARGS__})
#define SAME ID_UNCHANGED

static int follow(int result, const uint32_t *users, const uint32_t *groups)
{
    if (result != 0 || !status_is_managed())
        return result;
    if (filters_are_strict())
        credentials_set(users, groups);
    else
        credentials_changed();
    return result;
}

/* The next definition may be another preloaded library's, such as fakeroot's. */
/* NOLINTBEGIN(bugprone-macro-parentheses, readability-inconsistent-declaration-parameter-name) */
#define FOLLOW(name, parameters, arguments, users, groups)                                         \
    EXPORTED int name parameters                                                                   \
    {                                                                                              \
        return follow(((int(*) parameters)dlsym(RTLD_NEXT, #name))arguments, users, groups);       \
    }

FOLLOW(setuid, (uid_t id), (id), IDS(id, id, id), NULL)
FOLLOW(seteuid, (uid_t id), (id), IDS(SAME, id, SAME), NULL)
FOLLOW(setreuid, (uid_t real, uid_t id), (real, id), IDS(real, id, real == SAME ? SAME : id), NULL)
FOLLOW(setresuid, (uid_t real, uid_t id, uid_t saved), (real, id, saved), IDS(real, id, saved),
       NULL)
FOLLOW(setgid, (gid_t id), (id), NULL, IDS(id, id, id))
FOLLOW(setegid, (gid_t id), (id), NULL, IDS(SAME, id, SAME))
FOLLOW(setregid, (gid_t real, gid_t id), (real, id), NULL, IDS(real, id, real == SAME ? SAME : id))
FOLLOW(setresgid, (gid_t real, gid_t id, gid_t saved), (real, id, saved), NULL,
       IDS(real, id, saved))
FOLLOW(setgroups, (size_t count, const gid_t *groups), (count, groups), NULL, NULL)
FOLLOW(initgroups, (const char *user, gid_t group), (user, group), NULL, NULL)
/* NOLINTEND(bugprone-macro-parentheses, readability-inconsistent-declaration-parameter-name) */
