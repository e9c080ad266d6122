#include "host/vault/fields.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define MAX_FILE_BYTES KIB(256)

void fields_add(struct wire_buffer *fields, const char *text)
{
    wire_buffer_append(fields, text, strlen(text) + 1);
}

const char *fields_take(struct wire_buffer *fields)
{
    size_t length = wire_buffer_length(fields);
    if (length == 0 || !memchr(wire_buffer_front(fields), '\0', length))
        return NULL;
    const char *text = wire_buffer_front(fields);
    fields->start += strlen(text) + 1;
    return text;
}

bool fields_load(struct wire_buffer *fields, const char *path, const char *format)
{
    *fields = (struct wire_buffer){0};
    int length = file_read_text(path, wire_buffer_reserve(fields, MAX_FILE_BYTES), MAX_FILE_BYTES);
    fields->end = length > 0 ? (size_t)length : 0;
    const char *first = fields_take(fields);
    return first && strcmp(first, format) == 0;
}

int fields_save(struct wire_buffer *fields, const char *path)
{
    char *draft = must_format("%s.new", path);
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600);
    int error = fd < 0
                    ? -errno
                    : file_write_at(fd, wire_buffer_front(fields), wire_buffer_length(fields), 0);
    if (fd >= 0)
        close(fd);
    if (!error && rename(draft, path))
        error = -errno;
    if (error)
        unlink(draft);
    free(draft);
    wire_buffer_clear(fields);
    return error;
}
