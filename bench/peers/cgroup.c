#include <errno.h>
#include <inttypes.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "harness/child.h"
#include "harness/options.h"
#include "harness/process.h"
#include "harness/undo.h"
#include "peers/kernel.h"

static char *own_cgroup;
static bool is_v2;

/* A line of /proc/self/cgroup is ID:CONTROLLERS:PATH, and v2's names no controller. */
static char *find_own_path(void)
{
    char text[8192] = "";
    const char *found = NULL;
    file_read_text("/proc/self/cgroup", text, sizeof(text));
    for (char *lines = text; lines;) {
        char *rest = strsep(&lines, "\n");
        strsep(&rest, ":");
        const char *controllers = strsep(&rest, ":");
        if (rest && (option_list_has(controllers, "memory") || (!*controllers && !found))) {
            found = rest;
            is_v2 = !*controllers;
        }
    }
    return found ? must_format("%s", found) : NULL;
}

static char *find_own_cgroup(void)
{
    char *path = find_own_path(), *folder = NULL;
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    for (struct mntent *entry; path && mounts && !folder && (entry = getmntent(mounts));) {
        if (strcmp(entry->mnt_type, is_v2 ? "cgroup2" : "cgroup") == 0 &&
            (is_v2 || hasmntopt(entry, "memory")))
            folder = must_format("%s%s", entry->mnt_dir, path);
    }
    if (!folder)
        log_fatal("--peers needs the memory cgroup controller, and it is not mounted");
    endmntent(mounts);
    free(path);
    return folder;
}

static void remove_cgroup(const char *cgroup, const char *unused)
{
    (void)unused;
    /* A killed process takes a moment to leave. */
    for (int tries = 200; rmdir(cgroup) && errno != ENOENT; tries--) {
        if (tries == 0) {
            log_warning("cannot remove %s: %s", cgroup, strerror(errno));
            return;
        }
        sleep_ns(MILLISECONDS(50));
    }
}

static char *make_child(const char *role, undo_action *removal, unsigned *change)
{
    char *cgroup = must_format("%s/memblade-bench-%d-%s", own_cgroup, getpid(), role);
    *change = undo_push(removal, cgroup, "");
    if (mkdir(cgroup, 0755))
        log_fatal("cannot make %s: %s; --peers needs a writable cgroup", cgroup, strerror(errno));
    return cgroup;
}

static void leave_leaf(const char *leaf, const char *unused)
{
    char pids[4096] = "";
    char *path = must_format("%s/cgroup.procs", leaf);
    setting_write(leaf, "../cgroup.subtree_control", "-memory");
    file_read_text(path, pids, sizeof(pids));
    char *rest;
    for (char *pid = strtok_r(pids, "\n", &rest); pid; pid = strtok_r(NULL, "\n", &rest))
        setting_write(leaf, "../cgroup.procs", pid);
    free(path);
    remove_cgroup(leaf, unused);
}

/* A v2 cgroup may limit its children only while it has no processes of its own. */
static void enable_v2_children(void)
{
    char enabled[256] = "";
    char *path = must_format("%s/cgroup.subtree_control", own_cgroup);
    file_read_text(path, enabled, sizeof(enabled));
    free(path);
    if (strstr(enabled, "memory"))
        return;
    unsigned change;
    char *leaf = make_child("self", leave_leaf, &change);
    pid_t pids[256];
    for (size_t count = process_tree(getpid(), pids, COUNT_OF(pids)); count > 0; count--) {
        char pid[16];
        snprintf(pid, sizeof(pid), "%d", pids[count - 1]);
        setting_write(leaf, "cgroup.procs", pid);
    }
    free(leaf);
    if (setting_write(own_cgroup, "cgroup.subtree_control", "+memory"))
        log_fatal("--peers needs a cgroup of its own; put `systemd-run --scope -p Delegate=yes` "
                  "before the command");
}

static char *create(const char *role, unsigned *change)
{
    if (!own_cgroup) {
        own_cgroup = find_own_cgroup();
        if (is_v2)
            enable_v2_children();
    }
    return make_child(role, remove_cgroup, change);
}

char *cgroup_create_limited(uint64_t bytes, unsigned *change)
{
    char limit[32];
    snprintf(limit, sizeof(limit), "%" PRIu64, bytes);
    char *cgroup = create("guests", change);
    setting_must_write(cgroup, is_v2 ? "memory.max" : "memory.limit_in_bytes", limit);
    if (!is_v2 && setting_read(cgroup, "memory.swappiness", "") == 0)
        setting_must_write(cgroup, "memory.swappiness", "60");
    return cgroup;
}

char *cgroup_create_unswappable(unsigned *change)
{
    char *cgroup = create("servers", change);
    setting_must_write(cgroup, is_v2 ? "memory.swap.max" : "memory.swappiness", "0");
    return cgroup;
}

uint64_t cgroup_used_bytes(const char *cgroup)
{
    return setting_read(cgroup, is_v2 ? "memory.current" : "memory.usage_in_bytes", "");
}
