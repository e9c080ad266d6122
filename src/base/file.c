#include "base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/log.h"

static int transfer(int fd, char *data, size_t length, uint64_t offset, bool writing)
{
    while (length > 0) {
        ssize_t done = writing ? pwrite(fd, data, length, (off_t)offset)
                               : pread(fd, data, length, (off_t)offset);
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return done < 0 ? -errno : -ENODATA;
        data += done;
        offset += (uint64_t)done;
        length -= (size_t)done;
    }
    return 0;
}

int file_read_at(int fd, void *data, size_t length, uint64_t offset)
{
    return transfer(fd, data, length, offset, false);
}

int file_write_at(int fd, const void *data, size_t length, uint64_t offset)
{
    return transfer(fd, (char *)data, length, offset, true);
}

int file_punch(int fd, uint64_t offset, uint64_t length)
{
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    return fallocate(fd, mode, (off_t)offset, (off_t)length) ? -errno : 0;
}

int file_read_text(const char *path, char *text, size_t room)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    ssize_t length = read(fd, text, room - 1);
    int result = length < 0 ? -errno : (int)length;
    close(fd);
    text[length < 0 ? 0 : length] = '\0';
    return result;
}

uint64_t file_read_number(const char *path, const char *key)
{
    char text[8192];
    const char *found = file_read_text(path, text, sizeof(text)) > 0 ? strstr(text, key) : NULL;
    return found ? strtoull(found + strlen(key), NULL, 10) : 0;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status, (void)kind, (void)walk;
    return remove(path) && errno != ENOENT ? -1 : 0;
}

int file_remove_tree(const char *path)
{
    return nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS | FTW_MOUNT) ? -errno : 0;
}

void fill_random(void *data, size_t length)
{
    if (getrandom(data, length, 0) != (ssize_t)length)
        log_fatal("the kernel gave no random bytes: %s", strerror(errno));
}
