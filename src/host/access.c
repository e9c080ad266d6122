#include "host/access.h"

#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "base/log.h"

struct user {
    struct ucred credentials;
    gid_t groups[1024];
    size_t group_count;
};

static bool read_id(const char *text, unsigned long *id)
{
    char *end;
    *id = strtoul(text, &end, 10);
    return end != text && !*end;
}

static bool is_user(const struct user *user, const char *name)
{
    const struct passwd *account = getpwnam(name);
    unsigned long id = account ? account->pw_uid : 0;
    return (account || read_id(name, &id)) && id == user->credentials.uid;
}

static bool is_in_unix_group(const struct user *user, const char *name)
{
    const struct group *group = getgrnam(name);
    unsigned long id = group ? group->gr_gid : 0;
    if (!group && !read_id(name, &id))
        return false;
    for (size_t i = 0; i < user->group_count; i++)
        if (user->groups[i] == id)
            return true;
    return user->credentials.gid == id;
}

static bool is_listed(const struct user *user, const char *list)
{
    char *copy = must_format("%s", list), *rest = NULL;
    bool listed = false;
    for (char *name = strtok_r(copy, ", ", &rest); name; name = strtok_r(NULL, ", ", &rest))
        listed |= name[0] == '@' ? is_in_unix_group(user, name + 1) : is_user(user, name);
    free(copy);
    return listed;
}

enum access access_check(const struct host_options *options, const char *group, int socket)
{
    struct user user = {0};
    socklen_t length = sizeof(user.credentials);
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &user.credentials, &length) != 0)
        return ACCESS_DENIED;
    length = sizeof(user.groups);
    if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, user.groups, &length) == 0)
        user.group_count = length / sizeof(gid_t);

    enum access access = ACCESS_NO_RULE;
    size_t name_length = strlen(group);
    for (size_t i = 0; i < options->allow_count; i++) {
        const char *rule = options->allow[i];
        if (strncmp(rule, group, name_length) != 0 || rule[name_length] != '=')
            continue;
        if (user.credentials.uid == 0 || is_listed(&user, rule + name_length + 1))
            return ACCESS_ALLOWED;
        access = ACCESS_DENIED;
    }
    return access;
}
