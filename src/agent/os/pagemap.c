#include "agent/os/pagemap.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "base/syscall.h"

#define DESCRIPTORS_WITHOUT_PROC 1024

static bool has_its_mode(const struct stat *status)
{
    return status->st_mode == (S_IFREG | S_IRUSR) && status->st_size == 0;
}

bool os_is_pagemap(long fd)
{
    struct stat status = {0};
    struct statfs file_system = {0};
    /* It alone refuses to be read from the middle of an entry, and this read takes nothing. */
    return SYS(fstat, fd, &status) == 0 && has_its_mode(&status) &&
           (SYS(fstatfs, fd, &file_system) < 0 || file_system.f_type == PROC_SUPER_MAGIC) &&
           SYS(pread64, fd, &status, 0, 1) == -EINVAL;
}

/* Returns 1 if `test` holds for an entry, 0 if for none, and -1 if there are none to be seen. */
static int search_folder(const char *path, bool (*test)(const char *name))
{
    long folder = SYS(open, path, O_RDONLY | O_CLOEXEC | O_DIRECTORY), length;
    _Alignas(struct dirent64) char entries[1024] = "";
    int found = -1;
    while (found < 1 && (length = SYS(getdents64, folder, entries, sizeof(entries))) > 0) {
        for (long at = 0; found < 1 && at < length;) {
            const struct dirent64 *entry = (const void *)(entries + at);
            if (entry->d_name[0] != '.')
                found = test(entry->d_name);
            at += entry->d_reclen;
        }
    }
    SYS(close, folder);
    return found;
}

static bool is_named_pagemap(const char *name)
{
    long fd = 0;
    for (; *name; name++)
        fd = fd * 10 + *name - '0';
    return os_is_pagemap(fd);
}

bool os_has_pagemap_open(void)
{
    int found = search_folder("/proc/thread-self/fd", is_named_pagemap);
    for (long fd = 0; found < 0 && fd < DESCRIPTORS_WITHOUT_PROC; fd++)
        if (os_is_pagemap(fd))
            return true;
    return found > 0;
}

static char suspect[48];

static bool is_suspect(void)
{
    struct stat status = {0};
    struct statfs file_system = {0};
    long result = SYS(stat, suspect, &status);
    if (result < 0)
        return result != -ENOENT;
    return has_its_mode(&status) &&
           (SYS(statfs, suspect, &file_system) < 0 || file_system.f_type == PROC_SUPER_MAGIC);
}

static bool may_be_pagemap(const char *name)
{
    stpcpy(stpcpy(suspect, "/proc/self/fd/"), name);
    return is_suspect();
}

bool os_program_may_have_pagemap(void)
{
    return (suspect[0] && is_suspect()) || search_folder("/proc/self/fd", may_be_pagemap) != 0;
}
