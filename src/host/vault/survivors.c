#include "host/vault/survivors.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

#include "host/vault/history.h"
#include "host/vault/internal.h"
#include "store/machine.h"

/* A guest keeps a lock on its file for as long as it lives. */
static bool has_leases(const char *state_dir)
{
    DIR *folder = opendir(state_dir);
    if (!folder)
        return false;
    bool is_leased = false;
    for (const struct dirent *entry; !is_leased && (entry = readdir(folder));) {
        if (!starts_with(entry->d_name, "guest-"))
            continue;
        int fd = openat(dirfd(folder), entry->d_name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        if (fd < 0)
            continue;
        is_leased = flock(fd, LOCK_EX | LOCK_NB) != 0;
        close(fd);
    }
    closedir(folder);
    return is_leased;
}

/* Every guest maps its file in its host's state folder. `lost_dir` may be NULL. */
static bool is_guest_of(const char *pid, uint64_t host_id, const char *lost_dir)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "/proc/%s/maps", pid);
    FILE *maps = fopen(path, "re");
    if (!maps)
        return false;
    bool is_guest = false;
    char line[PATH_MAX + 128];
    while (!is_guest && fgets(line, sizeof(line), maps)) {
        char *folder = strchr(line, '/');
        char *file = strrchr(line, '/');
        if (!folder || !starts_with(file, "/guest-"))
            continue;
        bool is_deleted = strstr(file, "(deleted)");
        *file = '\0';
        is_guest = is_deleted ? lost_dir && strcmp(folder, lost_dir) == 0
                              : table_read_host_id(folder) == host_id;
    }
    fclose(maps);
    return is_guest;
}

static bool has_processes(uint64_t host_id, const char *lost_dir)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return false;
    bool is_found = false;
    for (const struct dirent *entry; !is_found && (entry = readdir(processes));)
        is_found =
            strtol(entry->d_name, NULL, 10) > 0 && is_guest_of(entry->d_name, host_id, lost_dir);
    closedir(processes);
    return is_found;
}

enum survivors survivors_of(uint64_t host_id)
{
    char boot_id[BOOT_ID_BYTES];
    machine_read_boot_id(boot_id);
    struct life life;
    bool ran_here = history_load(host_id, &life) && strcmp(life.boot_id, boot_id) == 0;
    bool is_running = ran_here && table_read_host_id(life.state_dir) == host_id
                          ? has_leases(life.state_dir)
                          : has_processes(host_id, ran_here ? life.state_dir : NULL);
    wire_buffer_clear(&life.stores);
    return is_running ? SURVIVORS_RUNNING : ran_here ? SURVIVORS_NONE : SURVIVORS_UNKNOWN;
}
