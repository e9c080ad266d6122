#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "harness/child.h"

#define TREE_LIMIT 256

static pid_t parent_of(pid_t pid)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/status", pid);
    return (pid_t)file_read_number(path, "\nPPid:");
}

static bool descends_from(pid_t pid, pid_t root)
{
    for (int depth = 0; pid > 1 && pid != root && depth < TREE_LIMIT; depth++)
        pid = parent_of(pid);
    return pid == root;
}

static uint64_t sum_over_tree(pid_t root, uint64_t (*figure)(pid_t))
{
    uint64_t sum = 0;
    DIR *processes = opendir("/proc");
    if (!processes)
        return figure(root);
    for (struct dirent *entry = readdir(processes); entry; entry = readdir(processes)) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && descends_from(pid, root))
            sum += figure(pid);
    }
    closedir(processes);
    return sum;
}

static uint64_t cpu_ns(pid_t pid)
{
    clockid_t clock;
    struct timespec used;
    if (clock_getcpuclockid(pid, &clock) || clock_gettime(clock, &used))
        return 0;
    return SECONDS(used.tv_sec) + (uint64_t)used.tv_nsec;
}

static uint64_t pss_bytes(pid_t pid)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/smaps_rollup", pid);
    return KIB(file_read_number(path, "\nPss:"));
}

uint64_t process_tree_cpu_ns(pid_t pid)
{
    return sum_over_tree(pid, cpu_ns);
}

uint64_t process_tree_pss_bytes(pid_t pid)
{
    return sum_over_tree(pid, pss_bytes);
}
