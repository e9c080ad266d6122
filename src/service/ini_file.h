/* INI files as editors save them: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, any
 * line ending, any letter case, '#' or ';' comments, and values with or without quotes. */
#pragma once

#include "base/util.h"

struct ini_entry {
    char *section; /* "" before the first heading. Lower case, with '-' for '_' and ' '. */
    char *key;     /* likewise */
    char *value;
    unsigned line;
};

struct ini_file {
    struct ini_entry *entries;
    size_t count;
};

/* Logs the cause, with its line, and returns false if the file cannot be read or parsed. */
bool ini_file_read(const char *path, struct ini_file *file);
void ini_file_free(struct ini_file *file);

/* Logs "PATH:LINE: unknown key 'x'", with the nearest of the `known` keys. */
void ini_file_refuse_key(const char *path, const struct ini_entry *entry, const char *const *known,
                         size_t count);
