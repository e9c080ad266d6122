#include "net/buffer.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

char *wire_buffer_reserve(struct wire_buffer *buffer, size_t length)
{
    if (buffer->room - buffer->end < length && buffer->start > 0) {
        memmove(buffer->bytes, wire_buffer_front(buffer), wire_buffer_length(buffer));
        buffer->end -= buffer->start;
        buffer->start = 0;
    }
    if (buffer->room - buffer->end < length) {
        buffer->room = max_u64(buffer->room * 2, buffer->end + length);
        buffer->bytes = must_resize(buffer->bytes, buffer->room, 1);
    }
    return buffer->bytes + buffer->end;
}

void wire_buffer_append(struct wire_buffer *buffer, const void *data, size_t length)
{
    if (length == 0)
        return;
    memcpy(wire_buffer_reserve(buffer, length), data, length);
    buffer->end += length;
}

void wire_buffer_consume(struct wire_buffer *buffer, size_t length)
{
    buffer->start += length;
    if (buffer->start == buffer->end)
        buffer->start = buffer->end = 0;
}

size_t wire_buffer_take(struct wire_buffer *buffer, void *data, size_t room)
{
    size_t length = min_u64(room, wire_buffer_length(buffer));
    if (length > 0)
        memcpy(data, wire_buffer_front(buffer), length);
    wire_buffer_consume(buffer, length);
    return length;
}

void wire_buffer_clear(struct wire_buffer *buffer)
{
    free(buffer->bytes);
    *buffer = (struct wire_buffer){0};
}
