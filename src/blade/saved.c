#include "blade/saved.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"

#define NAME_BYTES 64
#define LOCK_PATIENCE_NS SECONDS(2) /* the last blade may still be exiting */
#define SPARE_BYTES MIB(1)

const char *saved_parent(void)
{
    const char *chosen = getenv("MEMBLADE_SAVE_DIR");
    return chosen ? chosen : "/dev/shm";
}

/* A random ending follows, so that no other user can take the name first. */
static void make_prefix(char prefix[NAME_BYTES], const char *address)
{
    char folder[PATH_MAX] = "";
    bool is_relative = strncmp(address, "shm:", 4) == 0 && !strchr("/@", address[4]);
    if (is_relative && !getcwd(folder, sizeof(folder)))
        folder[0] = '\0';
    uint64_t hash =
        XXH3_64bits_withSeed(address, strlen(address), XXH3_64bits(folder, strlen(folder)));
    snprintf(prefix, NAME_BYTES, "memblade-saved-%u-%016" PRIx64 "-", geteuid(), hash);
}

/* Takes `path` over. */
static bool take_folder(struct saved_pool *saved, char *path)
{
    *saved = (struct saved_pool){path, open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)};
    struct stat status;
    bool is_ours = saved->lock >= 0 && fstat(saved->lock, &status) == 0 &&
                   status.st_uid == geteuid() && !(status.st_mode & (S_IWGRP | S_IWOTH));
    for (uint64_t end = now_ns() + LOCK_PATIENCE_NS; is_ours && now_ns() < end;
         sleep_ns(MILLISECONDS(20)))
        if (flock(saved->lock, LOCK_EX | LOCK_NB) == 0)
            return true;
    saved_close(saved, false);
    return false;
}

bool saved_find(struct saved_pool *saved, const char *address)
{
    char prefix[NAME_BYTES];
    make_prefix(prefix, address);
    DIR *parent = opendir(saved_parent());
    if (!parent)
        return false;
    for (const struct dirent *entry; !saved->path && (entry = readdir(parent));) {
        if (strncmp(entry->d_name, prefix, strlen(prefix)) != 0 ||
            !take_folder(saved, must_format("%s/%s", saved_parent(), entry->d_name)))
            continue;
        /* A blade that was killed while it saved has lost its pool, like any that is killed. */
        if (faccessat(saved->lock, BLADE_IDENTITY_FILE, F_OK, 0) && errno == ENOENT)
            saved_close(saved, true);
    }
    closedir(parent);
    return saved->path != NULL;
}

void saved_close(struct saved_pool *saved, bool remove)
{
    if (!saved->path)
        return;
    if (remove)
        file_remove_tree(saved->path);
    if (saved->lock >= 0)
        close(saved->lock);
    free(saved->path);
    saved->path = NULL;
}

const char *saved_check_room(const struct pool *pool)
{
    uint64_t needed = SPARE_BYTES;
    const struct arena *arena;
    struct stat status;
    LIST_FOREACH (arena, &pool->arenas, link)
        if (fstat(arena->chunks.file.fd, &status) == 0)
            needed += (uint64_t)status.st_blocks * S_BLKSIZE;
    struct statvfs system;
    if (access(saved_parent(), W_OK) || statvfs(saved_parent(), &system))
        return strerror(errno);
    return system.f_blocks > 0 && system.f_bavail * system.f_frsize < needed ? strerror(ENOSPC)
                                                                             : NULL;
}

/* Frees as it goes, since the pool may be most of the machine's memory. What is data in `from` is
 * always whole there, so a move that failed is undone by one the other way. */
static int move_data(int from, int to)
{
    static char block[MIB(1)];
    for (off_t at = 0; (at = lseek(from, at, SEEK_DATA)) >= 0;) {
        uint64_t start = (uint64_t)at;
        size_t length = min_u64((uint64_t)(lseek(from, at, SEEK_HOLE) - at), sizeof(block));
        int error = file_read_at(from, block, length, start);
        if (!error)
            error = file_write_at(to, block, length, start);
        file_punch(error ? to : from, start, length);
        if (error)
            return error;
        at += (off_t)length;
    }
    return errno == ENXIO ? 0 : -errno;
}

static int move_arena(const struct saved_pool *saved, const struct arena *arena, size_t number,
                      bool is_undoing)
{
    const struct arena_file *file = &arena->chunks.file;
    char name[NAME_BYTES];
    snprintf(name, sizeof(name), POOL_ARENA_PREFIX "%zu", number);
    int fd = openat(saved->lock, name, O_RDWR | O_CLOEXEC | (is_undoing ? 0 : O_CREAT), 0600);
    if (fd < 0)
        return is_undoing && errno == ENOENT ? 0 : -errno;
    int error = is_undoing                         ? move_data(fd, file->fd)
                : ftruncate(fd, (off_t)file->size) ? -errno
                                                   : move_data(file->fd, fd);
    close(fd);
    return error;
}

static int move_arenas(const struct saved_pool *saved, const struct pool *pool, bool is_undoing)
{
    size_t number = 0;
    int error = 0;
    for (const struct arena *arena = LIST_FIRST(&pool->arenas); arena && !error;
         arena = LIST_NEXT(arena, link))
        error = move_arena(saved, arena, number++, is_undoing);
    return error;
}

const char *saved_write(struct saved_pool *saved, struct pool *pool, const char *address)
{
    char prefix[NAME_BYTES];
    make_prefix(prefix, address);
    char *path = must_format("%s/%sXXXXXX", saved_parent(), prefix);
    if (!mkdtemp(path)) {
        free(path);
        return strerror(errno);
    }
    if (!take_folder(saved, path))
        return "a new folder there cannot be opened";
    int error = move_arenas(saved, pool, false);
    if (!error)
        error = pool_write_identity(pool, saved->path);
    if (!error)
        return NULL;
    if (move_arenas(saved, pool, true))
        log_fatal("can neither save the pool nor take it back from %s: %s", saved->path,
                  strerror(-error));
    saved_close(saved, true);
    return strerror(-error);
}
