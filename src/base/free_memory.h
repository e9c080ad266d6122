/* How much memory is really free on the machine and in cgroups, v1 and v2. Page cache counts as
 * free, since the kernel drops it before it kills anything. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

struct memory_room {
    uint64_t total_bytes;
    uint64_t free_bytes;
};

struct memory_room free_memory_of_machine(void);
/* False if the cgroup in `folder` has no limit of its own, or is gone. */
bool free_memory_of_cgroup(const char *folder, struct memory_room *room);
/* Of the machine and this process's cgroups, the one with the least free. */
struct memory_room free_memory_here(void);

/* The caller frees what these return. */
char *cgroup_read_mounts(void);
/* The folder of a process's memory cgroup, or NULL. A `pid` of 0 is this process. */
char *cgroup_folder_in(const char *mounts, pid_t pid);
/* The same from the text of /proc/PID/cgroup. */
char *cgroup_locate(const char *mounts, const char *memberships);
/* Shortens `folder` to its parent's. False at the top of what is mounted. */
bool cgroup_go_up(char *folder);
