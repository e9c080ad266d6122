#include <dirent.h>
#include <jansson.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "harness/process.h"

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

size_t process_tree(pid_t root, pid_t *pids, size_t room)
{
    size_t count = 0;
    DIR *processes = opendir("/proc");
    if (!processes)
        log_fatal("cannot read /proc; mount it");
    for (struct dirent *entry = readdir(processes); entry; entry = readdir(processes)) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && count < room && descends_from(pid, root))
            pids[count++] = pid;
    }
    closedir(processes);
    return count;
}

static uint64_t sum_over_tree(pid_t root, uint64_t (*stat_of)(pid_t))
{
    pid_t pids[TREE_LIMIT];
    uint64_t sum = 0;
    for (size_t count = process_tree(root, pids, TREE_LIMIT); count > 0; count--)
        sum += stat_of(pids[count - 1]);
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

uint64_t process_tree_cpu_ns(pid_t pid)
{
    return sum_over_tree(pid, cpu_ns);
}

/* Notes the size of each memfd or tmpfs file under its inode, so that a shared one counts once. */
static void note_ram_files(pid_t pid, json_t *sizes)
{
    char text[64];
    snprintf(text, sizeof(text), "/proc/%d/fd", pid);
    DIR *fds = opendir(text);
    if (!fds)
        return;
    for (struct dirent *entry = readdir(fds); entry; entry = readdir(fds)) {
        char path[sizeof(text) + sizeof(entry->d_name)];
        struct stat status;
        struct statfs system;
        snprintf(path, sizeof(path), "/proc/%d/fd/%s", pid, entry->d_name);
        if (stat(path, &status) || !S_ISREG(status.st_mode) || statfs(path, &system) ||
            system.f_type != TMPFS_MAGIC)
            continue;
        snprintf(text, sizeof(text), "%lu:%lu", status.st_dev, status.st_ino);
        json_object_set_new(sizes, text, json_integer(status.st_blocks * 512));
    }
    closedir(fds);
}

static uint64_t kib_after(const char *text, const char *key)
{
    const char *found = strstr(text, key);
    return found ? KIB(strtoull(found + strlen(key), NULL, 10)) : 0;
}

uint64_t processes_memory_bytes(const pid_t *pids, size_t count)
{
    uint64_t pss = 0, mapped = 0, held = 0;
    json_t *size, *sizes = json_object();
    for (size_t i = 0; i < count; i++) {
        char path[64], text[4096] = "";
        snprintf(path, sizeof(path), "/proc/%d/smaps_rollup", pids[i]);
        file_read_text(path, text, sizeof(text));
        pss += kib_after(text, "\nPss:");
        mapped += kib_after(text, "\nPss_Shmem:");
        note_ram_files(pids[i], sizes);
    }
    const char *inode;
    json_object_foreach (sizes, inode, size)
        held += (uint64_t)json_integer_value(size);
    json_decref(sizes);
    return pss + excess_u64(held, mapped);
}
