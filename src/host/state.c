#include "host/state.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <openssl/hmac.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "host/holder.h"

/* Lets guests join and fork although frames or a blade have filled the file system. */
#define RESERVE_BYTES MIB(1)

static char *default_path(const char *socket)
{
    char *folder = socket[0] == '/' ? must_format("%s", "") : get_current_dir_name();
    char *whole = must_format("%s%s%s", folder ? folder : "", socket[0] == '/' ? "" : "/", socket);
    unsigned long long hash = XXH3_64bits(whole, strlen(whole));
    free(folder);
    free(whole);
    return must_format("/dev/shm/memblade-host-%u-%016llx", geteuid(), hash);
}

/* A host that has just been killed may take a moment to let go. */
static bool lock_folder(int folder)
{
    for (int attempt = 0; attempt < 100; attempt++, sleep_ns(MILLISECONDS(10)))
        if (flock(folder, LOCK_EX | LOCK_NB) == 0)
            return true;
    return false;
}

static const char *open_folder(struct state *state)
{
    struct stat status;
    struct statfs file_system;
    if (mkdir(state->path, 0700) != 0 && errno != EEXIST)
        return strerror(errno);
    state->folder = open(state->path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (state->folder < 0 || fstat(state->folder, &status) || fstatfs(state->folder, &file_system))
        return strerror(errno);
    if (status.st_uid != geteuid() || (status.st_mode & (S_IWGRP | S_IWOTH)))
        return "another user owns it or can write to it; choose another with --state-dir";
    if (file_system.f_type != TMPFS_MAGIC)
        return "it is not on tmpfs, which shared frames need; choose a folder in /dev/shm";
    if (!lock_folder(state->folder))
        return "another host is already running with it; stop that one, or use another socket";
    return NULL;
}

static const char *load_secret(struct state *state)
{
    struct secret_file file = {SECRET_MAGIC, STATE_VERSION, {0}};
    int fd = openat(state->folder, SECRET_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return strerror(errno);
    state->tickets_exist = lseek(fd, 0, SEEK_END) > 0;
    fill_random(file.secret, sizeof(file.secret));
    int error = state->tickets_exist ? file_read_at(fd, &file, sizeof(file), 0)
                                     : file_write_at(fd, &file, sizeof(file), 0);
    close(fd);
    if (error)
        return strerror(-error);
    if (memcmp(file.magic, SECRET_MAGIC, sizeof(file.magic)) != 0 ||
        (file.version != STATE_VERSION && file.version != STATE_VERSION_WITH_EXPORTS))
        return "another program or a newer memblade wrote it; run that, or use --state-dir";
    memcpy(state->secret, file.secret, sizeof(file.secret));
    return NULL;
}

static void keep_reserve(struct state *state)
{
    struct statvfs space;
    if (!state->reserve_is_low || fstatvfs(state->folder, &space) != 0 ||
        space.f_bavail * space.f_frsize < 8 * RESERVE_BYTES)
        return;
    if (state->reserve < 0)
        state->reserve = openat(state->folder, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600);
    state->reserve_is_low = fallocate(state->reserve, 0, 0, RESERVE_BYTES) != 0;
}

/* A little at a time, since whatever filled the file system will take the rest. */
static bool spend_reserve(struct state *state, size_t bytes)
{
    off_t left = state->reserve >= 0 ? lseek(state->reserve, 0, SEEK_END) : 0;
    if (left < (off_t)bytes)
        return false;
    state->reserve_is_low = true;
    return ftruncate(state->reserve, left - (off_t)bytes) == 0;
}

/* Allocating first makes a full tmpfs an error here rather than a crash later. */
void *state_grow_table(struct state *state, int fd, void *table, size_t old_bytes, size_t bytes)
{
    off_t start = (off_t)old_bytes, length = (off_t)(bytes - old_bytes);
    int failed = fallocate(fd, 0, start, length);
    if (failed && errno == ENOSPC && !table && spend_reserve(state, bytes))
        failed = fallocate(fd, 0, start, length);
    if (failed)
        return NULL;
    void *grown = table ? mremap(table, old_bytes, bytes, MREMAP_MAYMOVE)
                        : mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (grown == MAP_FAILED)
        return NULL;
    madvise(grown, bytes, MADV_DONTFORK); /* a holder must not keep it */
    return grown;
}

void state_maintain(struct state *state)
{
    keep_reserve(state);
}

bool state_open(struct state *state, const struct host_options *options)
{
    state->folder = state->reserve = -1;
    state->reserve_is_low = true;
    state->path =
        options->state_dir ? must_format("%s", options->state_dir) : default_path(options->listen);
    const char *problem = open_folder(state);
    problem = problem ? problem : load_secret(state);
    if (problem) {
        log_error("cannot serve %s with the state folder %s: %s", options->listen, state->path,
                  problem);
        state_close(state, false);
        return false;
    }
    char *real_path = realpath(state->path, NULL);
    state->real_path = real_path ? real_path : must_format("%s", state->path);
    holder_remove_stale_links(state->real_path);
    keep_reserve(state);
    return true;
}

static void make_parents(char *path)
{
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        mkdir(path, 0700);
        *slash = '/';
    }
}

static const char *replace_folder(struct state *state)
{
    struct stat status;
    if (fstat(state->folder, &status) == 0 && status.st_nlink > 0)
        return NULL;
    struct state fresh = {.path = state->real_path, .folder = -1};
    make_parents(fresh.path);
    const char *problem = open_folder(&fresh);
    close(problem ? fresh.folder : state->folder);
    state->folder = problem ? state->folder : fresh.folder;
    return problem;
}

bool state_restore(struct state *state)
{
    static uint64_t logged_ns;
    const char *problem = replace_folder(state);
    int error = problem ? 0 : state_write_secret(state->folder, state->secret);
    problem = error ? strerror(-error) : problem;
    state->deleted_ns = now_ns();
    if (!problem)
        log_warning("the state folder %s was deleted, and has been made again", state->path);
    else if (log_is_due(&logged_ns))
        log_error("the state folder %s was deleted, and cannot be made again: %s; do not stop this "
                  "host while guests run",
                  state->path, problem);
    return !problem;
}

void state_close(struct state *state, bool unneeded)
{
    /* A program that is still small holds a ticket, and may show it to the next host. */
    if (unneeded && !state->tickets_exist) {
        unlinkat(state->folder, SECRET_FILE, 0);
        rmdir(state->path);
    }
    if (state->folder >= 0)
        close(state->folder);
    if (state->reserve >= 0)
        close(state->reserve);
    free(state->real_path);
    free(state->path);
}

bool state_note_exports(const struct state *state, bool any)
{
    uint32_t version = any ? STATE_VERSION_WITH_EXPORTS : STATE_VERSION;
    int fd = openat(state->folder, SECRET_FILE, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    int error = file_write_at(fd, &version, sizeof(version), offsetof(struct secret_file, version));
    close(fd);
    errno = -error;
    return !error;
}

int state_open_file(const struct state *state, const char *pattern, uint64_t id, int flags)
{
    char name[64];
    snprintf(name, sizeof(name), pattern, (unsigned long long)id);
    return openat(state->folder, name, flags | O_CLOEXEC, 0600);
}

void state_remove_file(const struct state *state, const char *pattern, uint64_t id)
{
    char name[64];
    snprintf(name, sizeof(name), pattern, (unsigned long long)id);
    unlinkat(state->folder, name, 0);
}

void state_seal(const struct state *state, const void *data, size_t length, uint8_t seal[32])
{
    if (!HMAC(EVP_sha256(), state->secret, sizeof(state->secret), data, length, seal, NULL))
        log_fatal("OpenSSL has no HMAC-SHA256");
}
