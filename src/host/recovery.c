#include "host/recovery.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "host/export.h"

static uint64_t id_in(const char *name, const char *prefix)
{
    size_t length = strlen(prefix);
    return strncmp(name, prefix, length) == 0 ? strtoull(name + length, NULL, 16) : 0;
}

static bool group_is_open(const struct host *host, uint64_t id)
{
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        if (group->id == id)
            return true;
    return false;
}

static void punch_unheld_frames(const struct group *group)
{
    for (uint32_t number = 1, run = 0; number <= group->capacity; number++) {
        if (number < group->capacity && !record_is_taken(group, number)) {
            run++;
        } else if (run > 0) {
            file_punch(group->frames_fd, (number - run) * PAGE_BYTES, run * PAGE_BYTES);
            run = 0;
        }
    }
}

static bool reopen_guests(struct host *host, DIR *folder)
{
    for (const struct dirent *entry; (entry = readdir(folder));) {
        uint64_t id = id_in(entry->d_name, "guest-");
        if (id && !guest_recover(host, id) && errno != ESRCH) {
            log_error("cannot take back the guest in %s/%s: %s", host->state.path, entry->d_name,
                      strerror(errno));
            return false;
        }
    }
    return true;
}

static void remove_unused_groups(const struct host *host, DIR *folder)
{
    rewinddir(folder);
    for (const struct dirent *entry; (entry = readdir(folder));) {
        uint64_t id = id_in(entry->d_name, "group-");
        if (id && !group_is_open(host, id))
            unlinkat(host->state.folder, entry->d_name, 0);
    }
}

bool recover_guests(struct host *host)
{
    DIR *folder = opendir(host->state.path);
    if (!folder) {
        log_error("cannot read %s: %s", host->state.path, strerror(errno));
        return false;
    }
    bool recovered = reopen_guests(host, folder);
    if (recovered)
        remove_unused_groups(host, folder);
    closedir(folder);
    if (!recovered)
        return false;
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        punch_unheld_frames(group);
    vault_finish_recovery(host->vault);
    exports_review(host);
    rescue_prepare(host);
    if (host->guest_count > 0)
        log_info("taking back %zu guests", host->guest_count);
    return true;
}
