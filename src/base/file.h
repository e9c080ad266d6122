/* Errors are negative errno values. */
#pragma once

#include "base/util.h"

/* All of `length` or an error; the end of the file is -ENODATA. */
int file_read_at(int fd, void *data, size_t length, uint64_t offset);
int file_write_at(int fd, const void *data, size_t length, uint64_t offset);
int file_punch(int fd, uint64_t offset, uint64_t length);

/* Reads a small file as a string. Returns its length. */
int file_read_text(const char *path, char *text, size_t room);
/* The number after `key` in a file such as /proc/meminfo, or 0. Use "" for a bare number. */
uint64_t file_read_number(const char *path, const char *key);
int file_remove_tree(const char *path);

void fill_random(void *data, size_t length);
