/* A small private file of strings, each ended by a zero byte. The first names the format and its
 * version. Paths need not be text, which rules out JSON. */
#pragma once

#include "net/buffer.h"

void fields_add(struct wire_buffer *fields, const char *text);
/* Takes the first string, which lasts until the buffer is cleared. NULL at the end. */
const char *fields_take(struct wire_buffer *fields);
/* False if the file is missing or has another format. Clear the buffer either way. */
bool fields_load(struct wire_buffer *fields, const char *path, const char *format);
/* Replaces the file in one step, and clears the buffer. Returns 0 or a negative errno. */
int fields_save(struct wire_buffer *fields, const char *path);
