#include "blade/arena_file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "proto/arena_format.h"

#define FIRST_MAPPING_BYTES GIB(4)
#define HEAP_RESERVE_BYTES MIB(8) /* of address space, for serving reads */
#define DEVICE_BLANK_BYTES MIB(2)

static uint64_t round_up(uint64_t bytes, uint64_t step)
{
    return (bytes + step - 1) / step * step;
}

/* 0 unless the device is a DAX device. */
static uint64_t dax_size(dev_t device)
{
    char path[64];
    char subsystem[256] = "";
    snprintf(path, sizeof(path), "/sys/dev/char/%u:%u/subsystem", major(device), minor(device));
    if (readlink(path, subsystem, sizeof(subsystem) - 1) < 0 || !strstr(subsystem, "/dax"))
        return 0;
    snprintf(path, sizeof(path), "/sys/dev/char/%u:%u/size", major(device), minor(device));
    return file_read_number(path, "");
}

static int examine(struct arena_file *file)
{
    struct stat status;
    struct statfs system;
    if (fstat(file->fd, &status) || fstatfs(file->fd, &system))
        return -errno;
    file->is_device = !S_ISREG(status.st_mode);
    file->is_fixed = file->is_device || system.f_type == HUGETLBFS_MAGIC;
    file->size = S_ISCHR(status.st_mode) ? dax_size(status.st_rdev) : (uint64_t)status.st_size;
    file->size = min_u64(file->size, ARENA_MAX_BYTES);
    return file->is_device && file->size == 0 ? -ENODEV : 0;
}

int arena_file_open(struct arena_file *file, const char *path)
{
    *file = (struct arena_file){0};
    file->fd = path ? open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK, 0600)
                    : memfd_create("memblade-arena", MFD_CLOEXEC);
    if (file->fd < 0)
        return -errno;
    file->path = path ? must_format("%s", path) : NULL;
    return examine(file);
}

uint64_t arena_file_address_room(void)
{
    struct rlimit space;
    if (getrlimit(RLIMIT_AS, &space) || space.rlim_cur == RLIM_INFINITY)
        return UINT64_MAX;
    return excess_u64(space.rlim_cur, KIB(file_read_number("/proc/self/status", "VmSize:")));
}

/* Far past the file's end, so that growing seldom needs more; unless address space is limited. */
static uint64_t length_to_map(const struct arena_file *file, uint64_t bytes)
{
    if (file->is_fixed)
        return bytes;
    if (arena_file_address_room() != UINT64_MAX)
        return max_u64(ARENA_GROWTH_BYTES, file->keeps_addresses ? bytes * 4 : bytes);
    return max_u64(FIRST_MAPPING_BYTES, bytes * 4);
}

static int stretch(struct arena_file *file, uint64_t length)
{
    size_t last = file->mapping_count - 1;
    char *base = mremap(file->base, file->mappings[last].length, length, MREMAP_MAYMOVE);
    if (base == MAP_FAILED)
        return -errno;
    file->base = file->mappings[last].base = base;
    file->mappings[last].length = length;
    return 0;
}

static int map_at_least(struct arena_file *file, uint64_t bytes)
{
    size_t count = file->mapping_count;
    if (count > 0 && file->mappings[count - 1].length >= bytes)
        return 0;
    uint64_t length = length_to_map(file, bytes);
    if (count > 0 && !file->keeps_addresses)
        return stretch(file, length);
    if (count == ARENA_MAX_MAPPINGS)
        return -ENOMEM;
    char *base = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, file->fd, 0);
    if (base == MAP_FAILED)
        return -errno;
    madvise(base, length, MADV_DONTDUMP);
    if (count > 0)
        madvise(file->base, file->size, MADV_DONTNEED);
    file->base = file->mappings[count].base = base;
    file->mappings[count].length = length;
    file->mapping_count++;
    return 0;
}

int arena_file_map(struct arena_file *file, uint64_t fixed_bytes)
{
    if (file->is_fixed && file->size == 0) {
        struct statfs system;
        if (fstatfs(file->fd, &system))
            return -errno;
        /* On hugetlbfs, mapping both sets the size and reserves the pages. */
        file->size = round_up(min_u64(fixed_bytes, ARENA_MAX_BYTES), (uint64_t)system.f_bsize);
    }
    return map_at_least(file, file->size);
}

void arena_file_close(struct arena_file *file)
{
    for (size_t i = 0; i < file->mapping_count; i++)
        munmap(file->mappings[i].base, file->mappings[i].length);
    if (file->fd >= 0)
        close(file->fd);
    free(file->path);
}

int arena_file_grow(struct arena_file *file, uint64_t least_bytes)
{
    uint64_t size = round_up(least_bytes, ARENA_GROWTH_BYTES);
    if (file->size >= (file->is_fixed ? least_bytes : size))
        return 0;
    if (file->is_fixed || size > ARENA_MAX_BYTES)
        return file->refusal = -ENOSPC;
    if (arena_file_address_room() < size - file->size + HEAP_RESERVE_BYTES)
        return file->refusal = -ENOMEM;
    int error = map_at_least(file, size);
    if (!error && ftruncate(file->fd, (off_t)size))
        error = -errno;
    if (error)
        return file->refusal = error;
    file->size = size;
    return 0;
}

int arena_file_commit(struct arena_file *file, uint64_t offset, uint64_t length)
{
    if (file->is_fixed)
        return 0;
    if (madvise(file->base + offset, length, MADV_POPULATE_WRITE))
        return file->refusal = -ENOSPC;
    return 0;
}

const char *arena_file_explain(int error)
{
    switch (-error) {
    case EFBIG:
        return "its files may not grow: raise ulimit -f";
    case ENOMEM:
        return "it is out of address space: raise ulimit -v";
    case EMFILE:
        return "it is out of descriptors: raise ulimit -n";
    case E2BIG:
        return "it has its limit of groups: add a blade, or let guests --share";
    case 0:
    case ENOSPC:
        return "the backing is full: make room there";
    default:
        return strerror(-error);
    }
}

void arena_file_release(struct arena_file *file, uint64_t offset, uint64_t length)
{
    if (!file->is_fixed)
        file_punch(file->fd, offset, length);
}

static bool all_zero(const char *bytes, size_t length)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, length - 1) == 0;
}

bool arena_file_is_blank(const struct arena_file *file)
{
    if (file->is_device)
        return all_zero(file->base, min_u64(file->size, DEVICE_BLANK_BYTES));
    char block[ARENA_CHUNK_BYTES];
    off_t at = 0;
    while ((at = lseek(file->fd, at, SEEK_DATA)) >= 0) {
        ssize_t length = pread(file->fd, block, sizeof(block), at);
        if (length <= 0 || !all_zero(block, (size_t)length))
            return false;
        at += length;
    }
    return errno == ENXIO;
}

int arena_file_lend(const struct arena_file *file)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOATIME);
    if (fd < 0)
        return -errno;
    flock(fd, LOCK_SH | LOCK_NB);
    return fd;
}

bool arena_file_lock(const struct arena_file *file)
{
    return flock(file->fd, LOCK_EX | LOCK_NB) == 0;
}
