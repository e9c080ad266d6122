#include "host/vault/footprint.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "base/file.h"

static uint64_t allocated_bytes(int folder, const char *name)
{
    struct stat status;
    if (fstatat(folder, name, &status, 0) || !S_ISREG(status.st_mode))
        return 0;
    return (uint64_t)status.st_blocks * S_BLKSIZE;
}

uint64_t footprint_of_files(const char *path)
{
    struct statfs system;
    if (statfs(path, &system) || (system.f_type != TMPFS_MAGIC && system.f_type != HUGETLBFS_MAGIC))
        return 0;
    DIR *folder = opendir(path);
    if (!folder)
        return allocated_bytes(AT_FDCWD, path);
    uint64_t bytes = 0;
    for (const struct dirent *entry; (entry = readdir(folder));)
        bytes += allocated_bytes(dirfd(folder), entry->d_name);
    closedir(folder);
    return bytes;
}

uint64_t footprint_of_process(pid_t pid)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/status", pid);
    return KIB(file_read_number(path, "RssAnon:") + file_read_number(path, "VmPTE:"));
}
