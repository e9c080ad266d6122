/* A queue of bytes. Starts zeroed. */
#pragma once

#include "base/util.h"

struct wire_buffer {
    char *bytes;
    size_t start;
    size_t end;
    size_t room;
};

static inline size_t wire_buffer_length(const struct wire_buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline char *wire_buffer_front(const struct wire_buffer *buffer)
{
    return buffer->bytes + buffer->start;
}

/* Space for `length` more bytes. Add what was used to `end`. */
char *wire_buffer_reserve(struct wire_buffer *buffer, size_t length);
void wire_buffer_append(struct wire_buffer *buffer, const void *data, size_t length);
void wire_buffer_consume(struct wire_buffer *buffer, size_t length);
/* Moves up to `room` bytes out, and returns how many. */
size_t wire_buffer_take(struct wire_buffer *buffer, void *data, size_t room);
void wire_buffer_clear(struct wire_buffer *buffer);
