#include "host/holder.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <glob.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "host/state.h"

#define DELETED " (deleted)"
#define START_PATIENCE_MS 1000
#define LOOK_EVERY_NS SECONDS(1)

bool holder_name_of(const char *link, const char *folder, char *name, size_t room)
{
    char target[PATH_MAX] = "";
    ssize_t length = readlink(link, target, sizeof(target) - 1);
    size_t start = strlen(folder) + 1;
    if (length <= (ssize_t)(start + strlen(DELETED)))
        return false;
    char *end = target + length - strlen(DELETED);
    if (strncmp(target, folder, start - 1) != 0 || target[start - 1] != '/' ||
        strcmp(end, DELETED) != 0)
        return false;
    *end = '\0';
    return (size_t)snprintf(name, room, "%s", target + start) < room;
}

static void remove_if_stale(const char *folder, const char *path)
{
    char link[64] = "", name[64];
    if (readlink(path, link, sizeof(link) - 1) > 0 && strncmp(link, "/proc/", 6) == 0 &&
        !(holder_name_of(link, folder, name, sizeof(name)) &&
          strcmp(name, path + strlen(folder) + 1) == 0))
        unlink(path);
}

void holder_remove_stale_links(const char *folder)
{
    char *top = must_format("%s", folder);
    FTS *walk = fts_open((char *[]){top, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    for (const FTSENT *entry; walk && (entry = fts_read(walk));)
        if (entry->fts_info == FTS_SL)
            remove_if_stale(folder, entry->fts_path);
    if (walk)
        fts_close(walk);
    free(top);
}

static bool is_leased(const char *path)
{
    int file = open(path, O_RDONLY);
    bool is_locked = file >= 0 && flock(file, LOCK_EX | LOCK_NB) != 0;
    close(file);
    return is_locked;
}

/* An export's pages outlive its process. */
static bool has_exports(void)
{
    struct secret_file secret = {0};
    int file = open(SECRET_FILE, O_RDONLY);
    file_read_at(file, &secret, sizeof(secret), 0);
    close(file);
    return secret.version == STATE_VERSION_WITH_EXPORTS;
}

/* Trying a lease could disturb a host, but a host removes dead guests' files by itself. */
static bool has_guests(void)
{
    int folder = open(".", O_RDONLY | O_DIRECTORY);
    bool is_served = flock(folder, LOCK_SH | LOCK_NB) != 0, found = false;
    glob_t guests = {0};
    int error = glob("guest-*", GLOB_NOSORT, NULL, &guests);
    for (size_t i = 0; !found && i < guests.gl_pathc; i++)
        found = is_served || is_leased(guests.gl_pathv[i]);
    globfree(&guests);
    close(folder);
    return found || (error && error != GLOB_NOMATCH) || has_exports();
}

static void format_link(char link[64], int fd)
{
    snprintf(link, 64, "/proc/%d/fd/%d", getpid(), fd);
}

/* Lets go of the files whose links are gone. Returns whether any is left. */
static bool keep_linked(struct held_file *files, size_t count)
{
    bool is_any_left = false;
    for (struct held_file *file = files; file < files + count; file++) {
        char ours[64], found[64] = "";
        format_link(ours, file->fd);
        if (readlink(file->name, found, sizeof(found) - 1) > 0 && strcmp(found, ours) == 0) {
            is_any_left = true;
        } else if (file->fd >= 0) {
            close(file->fd);
            file->fd = -1;
        }
    }
    return is_any_left;
}

static int by_descriptor(const void *a, const void *b)
{
    return ((const struct held_file *)a)->fd - ((const struct held_file *)b)->fd;
}

static void close_others(struct held_file *files, size_t count, int ready)
{
    qsort(files, count, sizeof(*files), by_descriptor);
    for (unsigned first = 0, i = 0; i <= count; i++) {
        unsigned kept = i < count ? (unsigned)files[i].fd : ~0U;
        if ((unsigned)ready >= first && (unsigned)ready < kept) {
            if ((unsigned)ready > first)
                close_range(first, (unsigned)ready - 1, 0);
            first = (unsigned)ready + 1;
        }
        if (kept > first)
            close_range(first, kept - 1, 0);
        first = kept + 1;
    }
}

static _Noreturn void hold(const char *folder, struct held_file *files, size_t count, int ready)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    setsid();
    prctl(PR_SET_NAME, HOLDER_NAME);
    close_others(files, count, ready);
    if (chdir(folder) != 0)
        _exit(EXIT_FAILURE);
    for (size_t i = 0; i < count; i++) {
        char link[64];
        format_link(link, files[i].fd);
        (void)!symlink(link, files[i].name);
    }
    close(ready);
    do
        sleep_ns(LOOK_EVERY_NS);
    while (keep_linked(files, count) && has_guests());
    for (size_t i = 0; i < count; i++)
        if (files[i].fd >= 0)
            unlink(files[i].name);
    _exit(EXIT_SUCCESS);
}

pid_t holder_start(const char *folder, struct held_file *files, size_t count)
{
    int ready[2];
    if (pipe2(ready, O_CLOEXEC) != 0)
        return -1;
    pid_t pid = fork();
    if (pid == 0)
        hold(folder, files, count, ready[1]);
    int cause = errno;
    close(ready[1]);
    poll(&(struct pollfd){ready[0], POLLIN, 0}, 1, START_PATIENCE_MS);
    close(ready[0]);
    errno = cause;
    return pid;
}
