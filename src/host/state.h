/* The state folder, on tmpfs, holds all that a new host needs to take the guests back:
 *
 *   secret              the format's version, and the key that seals tickets
 *   guest-ID            the guest's terms, then the record of each hold; also its lease
 *   group-ID.records    struct record, for each record
 *   group-ID.frames     page N is record N's frame
 *
 * and the vault's files. The tables are mapped and changed in place, each pointer after what it
 * points to, so they are sound whenever the host is killed. */
#pragma once

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "host/options.h"
#include "proto/ticket.h"

#define STATE_VERSION 1
#define STATE_VERSION_WITH_EXPORTS 2 /* only while there are any: see export.c */
#define SECRET_FILE "secret"

struct secret_file {
    char magic[8];
    uint32_t version;
    uint8_t secret[SECRET_BYTES];
};

#define SECRET_MAGIC "memblade"

/* Unless there is one. Returns 0 or a negative errno. Here, since `run` has none of the host. */
static inline int state_write_secret(int folder, const uint8_t secret[SECRET_BYTES])
{
    struct secret_file file = {SECRET_MAGIC, STATE_VERSION, {0}};
    memcpy(file.secret, secret, SECRET_BYTES);
    int fd = openat(folder, SECRET_FILE, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int error = file_write_at(fd, &file, sizeof(file), 0);
    close(fd);
    if (error)
        unlinkat(folder, SECRET_FILE, 0);
    return error;
}

struct state {
    char *path;
    int folder;
    uint8_t secret[SECRET_BYTES];
    bool tickets_exist;
    char *real_path;
    uint64_t deleted_ns; /* when it was last found deleted, or 0 */
    int reserve;         /* a file with no name, which only takes up room */
    bool reserve_is_low;
};

/* Logs and returns false if the folder is unsafe, in use, or of another version. */
bool state_open(struct state *state, const struct host_options *options);
/* After a deletion: the folder and its secret. Logs, and returns false on failure. */
bool state_restore(struct state *state);
/* With `unneeded`, no guest is left and the files may go. */
void state_close(struct state *state, bool unneeded);

/* Sets the folder's version. False with errno set on failure. */
bool state_note_exports(const struct state *state, bool any);

/* These take the name as a format with one 64-bit id. */
#define GUEST_FILE "guest-%016llx"
#define RECORDS_FILE "group-%016llx.records"
#define FRAMES_FILE "group-%016llx.frames"
int state_open_file(const struct state *state, const char *pattern, uint64_t id, int flags);
void state_remove_file(const struct state *state, const char *pattern, uint64_t id);

/* Allocates and maps a file up to `bytes`. `table` is its mapping so far, or NULL. Returns the new
 * mapping; or NULL with errno set, and the old one remains. */
void *state_grow_table(struct state *state, int fd, void *table, size_t old_bytes, size_t bytes);
/* Call now and then. */
void state_maintain(struct state *state);

/* HMAC-SHA256 under the secret. */
void state_seal(const struct state *state, const void *data, size_t length, uint8_t seal[32]);
