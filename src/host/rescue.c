#include "host/rescue.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "host/export.h"
#include "host/holder.h"

#define WATCHFUL_NS SECONDS(5)
#define DEPOSITS_FILE "deposits"
#define ROSTER_FILE "stores"
#define BLADE_FOLDER "blade"

struct finds {
    const struct state *state;
    struct held_file *files;
    size_t count;
};

static bool exists(const struct state *state, const char *name)
{
    return faccessat(state->folder, name, F_OK, 0) == 0;
}

/* Opens it anew, so that it shares no lock. */
static void add_if_deleted(struct finds *finds, pid_t pid, int fd, const char *prefix)
{
    char link[64];
    struct held_file file;
    snprintf(link, sizeof(link), "/proc/%d/fd/%d", pid, fd);
    if (!holder_name_of(link, finds->state->real_path, file.name, sizeof(file.name)) ||
        strncmp(file.name, prefix, strlen(prefix)) != 0 || exists(finds->state, file.name) ||
        (file.fd = open(link, O_PATH | O_CLOEXEC)) < 0)
        return;
    finds->files = must_resize(finds->files, finds->count + 1, sizeof(file));
    finds->files[finds->count++] = file;
}

static void add_all_of(struct finds *finds, pid_t pid, const char *prefix)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *fds = opendir(path);
    for (const struct dirent *entry; fds && (entry = readdir(fds));)
        if (entry->d_name[0] != '.')
            add_if_deleted(finds, pid, (int)strtol(entry->d_name, NULL, 10), prefix);
    if (fds)
        closedir(fds);
}

/* Its arenas come from the blade itself: ours may be those of an earlier one. */
static void add_embedded_blade(struct finds *finds)
{
    char path[64], children[1024], name[32];
    snprintf(path, sizeof(path), "/proc/self/task/%d/children", getpid());
    if (file_read_text(path, children, sizeof(children)) <= 0)
        return;
    char *next = children;
    for (pid_t pid; (pid = (pid_t)strtol(next, &next, 10)) > 0;) {
        snprintf(path, sizeof(path), "/proc/%d/comm", pid);
        if (file_read_text(path, name, sizeof(name)) > 0 && strcmp(name, HOLDER_NAME "\n") != 0)
            add_all_of(finds, pid, BLADE_FOLDER "/");
    }
}

static void find_deleted(const struct host *host, struct finds *finds)
{
    add_all_of(finds, getpid(), DEPOSITS_FILE);
    if (host->upkeep.rescue.has_roster)
        add_if_deleted(finds, getpid(), host->upkeep.rescue.roster, "");
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        add_if_deleted(finds, getpid(), guest->file, "");
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link) {
        add_if_deleted(finds, getpid(), group->records_fd, "");
        add_if_deleted(finds, getpid(), group->frames_fd, "");
    }
    add_embedded_blade(finds);
}

static void hand_to_holder(struct host *host, pid_t *holder)
{
    static uint64_t failed_ns;
    struct finds finds = {.state = &host->state};
    holder_remove_stale_links(host->state.real_path);
    find_deleted(host, &finds);
    for (size_t i = 0; i < finds.count; i++)
        if (strchr(finds.files[i].name, '/'))
            mkdirat(host->state.folder, BLADE_FOLDER, 0700);
    pid_t pid = finds.count ? holder_start(host->state.real_path, finds.files, finds.count) : 0;
    if (pid < 0 && log_is_due(&failed_ns))
        log_error("cannot start a process to keep the deleted files of %s: %s; do not stop this "
                  "host while guests run",
                  host->state.path, strerror(errno));
    *holder = pid < 0 ? 0 : pid;
    for (size_t i = 0; i < finds.count; i++)
        close(finds.files[i].fd);
    free(finds.files);
}

/* Returns a free place for a holder, or NULL. */
static pid_t *reap_holders(struct rescue *rescue)
{
    pid_t *vacant = NULL;
    for (pid_t *holder = rescue->holders; holder < rescue->holders + COUNT_OF(rescue->holders);
         holder++) {
        if (*holder && waitpid(*holder, NULL, WNOHANG) != 0)
            *holder = 0;
        vacant = *holder ? vacant : holder;
    }
    return vacant;
}

void rescue_prepare(struct host *host)
{
    struct rescue *rescue = &host->upkeep.rescue;
    int roster = openat(host->state.folder, ROSTER_FILE, O_PATH | O_CLOEXEC);
    if (roster < 0)
        return;
    if (rescue->has_roster)
        close(rescue->roster);
    rescue->roster = roster;
    rescue->has_roster = true;
}

void rescue_if_deleted(struct host *host, bool for_newcomer)
{
    struct state *state = &host->state;
    struct rescue *rescue = &host->upkeep.rescue;
    pid_t *holder = reap_holders(rescue);
    if (!exists(state, SECRET_FILE)) {
        if (!state_restore(state))
            return;
        exports_review(host);
        rescue->watchful_until_ns = now_ns() + WATCHFUL_NS;
    }
    if (!exists(state, DEPOSITS_FILE))
        rescue->watchful_until_ns = now_ns() + WATCHFUL_NS;
    if (holder && now_ns() < rescue->watchful_until_ns && (host->guest_count > 0 || for_newcomer))
        hand_to_holder(host, holder);
}
