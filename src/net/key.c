#include "net/key.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/text_file.h"

#define FORMAT_STEM "memblade-key-"
#define FORMAT_WORD FORMAT_STEM "1"
#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
#define BLANKS " \t\r\n"
#define LINE_BYTES 256

static bool name_is_valid(const char *name)
{
    size_t length = strlen(name);
    return length > 0 && length < KEY_NAME_BYTES && strspn(name, NAME_LETTERS) == length;
}

static int write_new_key(int fd, const char *name)
{
    uint8_t secret[KEY_BYTES];
    char hex[KEY_BYTES * 2 + 1];
    char line[LINE_BYTES];
    fill_random(secret, sizeof(secret));
    OPENSSL_buf2hexstr_ex(hex, sizeof(hex), NULL, secret, sizeof(secret), '\0');
    int length = snprintf(line, sizeof(line), FORMAT_WORD " %s %s\n", name, hex);
    int error = fchmod(fd, 0600) ? -errno : file_write_at(fd, line, (size_t)length, 0);
    explicit_bzero(secret, sizeof(secret));
    explicit_bzero(hex, sizeof(hex));
    explicit_bzero(line, sizeof(line));
    return !error && fsync(fd) ? -errno : error;
}

bool key_file_create(const char *path, const char *name)
{
    char random_name[KEY_NAME_BYTES];
    if (!name) {
        uint32_t number;
        fill_random(&number, sizeof(number));
        snprintf(random_name, sizeof(random_name), "tenant-%08" PRIx32, number);
        name = random_name;
    }
    if (!name_is_valid(name)) {
        log_error("'%s' cannot name a key: use 1 to %d letters, digits, '.', '_' or '-'", name,
                  KEY_NAME_BYTES - 1);
        return false;
    }
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0) {
        if (errno == EEXIST)
            log_error("%s already exists, and keys are never overwritten: name a new file", path);
        else
            log_error("cannot create %s: %s", path, strerror(errno));
        return false;
    }
    int error = write_new_key(fd, name);
    close(fd);
    if (error) {
        log_error("cannot write %s: %s", path, strerror(-error));
        unlink(path);
    }
    return !error;
}

static bool is_repeated(const struct key_ring *ring, const struct key *key)
{
    for (size_t i = 0; i < ring->count; i++)
        if (memcmp(ring->keys[i].secret, key->secret, KEY_BYTES) == 0)
            return true;
    return false;
}

/* That is how a key is rotated, but it could also join two tenants by mistake. */
static void warn_of_equal_names(const struct key_ring *ring, const char *path)
{
    for (size_t i = 0; i < ring->count; i++) {
        size_t earlier = 0;
        for (size_t j = 0; j < i; j++)
            earlier += strcmp(ring->keys[i].name, ring->keys[j].name) == 0;
        if (earlier == 1)
            log_warning("key file %s has two keys for the tenant %s, and both open its pages: "
                        "remove the old one once its hosts have the new",
                        path, ring->keys[i].name);
    }
}

/* Returns NULL, or what is wrong with the line. */
static const char *add_line(struct key_ring *ring, char *line)
{
    char *rest;
    const char *format = strtok_r(line, BLANKS, &rest);
    if (!format || format[0] == '#')
        return NULL;
    if (ring->count == KEY_MAX_COUNT)
        return "a file holds at most 1024 keys";
    if (strcmp(format, FORMAT_WORD) != 0)
        return strncmp(format, FORMAT_STEM, strlen(FORMAT_STEM)) == 0
                   ? "this key's format is not known to this release; upgrade memblade"
                   : "this is not a key; make one with `memblade keygen FILE`";
    const char *name = strtok_r(NULL, BLANKS, &rest);
    const char *hex = strtok_r(NULL, BLANKS, &rest);
    const char *more = strtok_r(NULL, BLANKS, &rest);
    struct key *key = &ring->keys[ring->count];
    size_t length = 0;
    if (!hex || !name_is_valid(name) || (more && more[0] != '#') ||
        !OPENSSL_hexstr2buf_ex(key->secret, KEY_BYTES, &length, hex, 0) || length != KEY_BYTES)
        return "this is not a key, which is one line of " FORMAT_WORD ", a name and 64 hex "
               "digits; copy it again, or make one with `memblade keygen FILE`";
    snprintf(key->name, sizeof(key->name), "%s", name);
    if (is_repeated(ring, key))
        return "the same key appears twice; remove one";
    ring->count++;
    return NULL;
}

static bool read_lines(struct key_ring *ring, char *text, const char *path)
{
    const char *problem = NULL;
    unsigned number = 0;
    for (; !problem && text; number++)
        problem = add_line(ring, strsep(&text, "\n"));
    if (problem)
        log_error("key file %s, line %u: %s", path, number, problem);
    else if (ring->count == 0)
        log_error("%s holds no key: make one with `memblade keygen FILE`", path);
    return !problem && ring->count > 0;
}

bool key_ring_load(struct key_ring *ring, const char *path)
{
    *ring = (struct key_ring){0};
    char *text = text_file_read_as("the key file ", path);
    if (!text)
        return false;
    size_t length = strlen(text);
    ring->keys = must_allocate(KEY_MAX_COUNT, sizeof(*ring->keys));
    bool loaded = read_lines(ring, text, path);
    explicit_bzero(text, length);
    free(text);
    struct stat status;
    if (loaded && stat(path, &status) == 0 && (status.st_mode & S_IRWXO))
        log_warning("every user can open the key file %s: chmod 600 it", path);
    if (loaded)
        warn_of_equal_names(ring, path);
    else
        key_ring_clear(ring);
    return loaded;
}

void key_ring_clear(struct key_ring *ring)
{
    if (ring->keys)
        explicit_bzero(ring->keys, ring->count * sizeof(*ring->keys));
    free(ring->keys);
    *ring = (struct key_ring){0};
}
