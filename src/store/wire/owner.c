#include "store/wire/owner.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

static bool is_us_or_root(uid_t user)
{
    return user == 0 || user == geteuid();
}

/* In a folder that everybody can write to, a name says nothing unless we or root made it and the
 * sticky bit keeps it so. `path` is absolute. */
static bool is_out_of_public_reach(const char *path)
{
    char part[PATH_MAX];
    struct stat folder;
    if (stat("/", &folder))
        return false;
    for (const char *end = path; *end;) {
        end = strchrnul(end + 1, '/');
        snprintf(part, sizeof(part), "%.*s", (int)(end - path), path);
        struct stat entry;
        if (lstat(part, &entry))
            return false;
        if ((folder.st_mode & S_IWOTH) &&
            !((folder.st_mode & S_ISVTX) && is_us_or_root(entry.st_uid)))
            return false;
        if (stat(part, &folder))
            return false;
    }
    return true;
}

static bool is_in_a_guarded_place(const char *path)
{
    char folder[PATH_MAX / 2] = "";
    char spelled[PATH_MAX];
    char resolved[PATH_MAX];
    if (path[0] != '/' && !getcwd(folder, sizeof(folder)))
        return false;
    snprintf(spelled, sizeof(spelled), "%s%s%s", folder, folder[0] ? "/" : "", path);
    return realpath(path, resolved) && is_out_of_public_reach(spelled) &&
           is_out_of_public_reach(resolved);
}

bool owner_is_trusted(int fd, const char *path)
{
    struct ucred listener;
    socklen_t length = sizeof(listener);
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &listener, &length))
        return false;
    if (is_us_or_root(listener.uid))
        return true;
    struct stat socket;
    if (path[0] == '@' || stat(path, &socket) || socket.st_uid != listener.uid)
        return false;
    bool has_our_group =
        geteuid() != 0 && (socket.st_gid == getegid() || group_member(socket.st_gid));
    return has_our_group || is_in_a_guarded_place(path);
}
