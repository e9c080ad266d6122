#include "base/text_file.h"

#include <errno.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define MAX_BYTES MIB(1)

/* NULL for UTF-8. Without a mark, the zero half of the first letter gives UTF-16 away. */
static const char *wide_encoding(const char *data, size_t length)
{
    if (length >= 4 && memcmp(data, "\xff\xfe\0\0", 4) == 0)
        return "UTF-32LE";
    if (length >= 4 && memcmp(data, "\0\0\xfe\xff", 4) == 0)
        return "UTF-32BE";
    if (length >= 2 && (memcmp(data, "\xff\xfe", 2) == 0 || (data[0] && !data[1])))
        return "UTF-16LE";
    if (length >= 2 && (memcmp(data, "\xfe\xff", 2) == 0 || (!data[0] && data[1])))
        return "UTF-16BE";
    return NULL;
}

/* Replaces `*data` with a UTF-8 string. */
static bool convert(const char *encoding, char **data, size_t *length)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return false;
    size_t room = 2 * *length;
    char *text = must_allocate(room + 1, 1);
    size_t wide_length = *length;
    char *from = *data;
    char *to = text;
    bool whole = iconv(converter, &from, length, &to, &room) != (size_t)-1;
    iconv_close(converter);
    explicit_bzero(*data, wide_length);
    free(*data);
    *data = text;
    *length = (size_t)(to - text);
    return whole;
}

static void simplify(char *text)
{
    static const struct {
        const char *from;
        const char *to;
    } rules[] = {
        {"\r\n", "\n"},  {"\r", "\n"},     {"\ufeff", ""},   {"\u200b", ""},  {"\x1a", ""},
        {"\u00a0", " "}, {"\u201c", "\""}, {"\u201d", "\""}, {"\u2018", "'"}, {"\u2019", "'"},
    };
    char *to = text;
    while (*text) {
        size_t i = 0;
        while (i < COUNT_OF(rules) && strncmp(text, rules[i].from, strlen(rules[i].from)) != 0)
            i++;
        if (i == COUNT_OF(rules)) {
            *to++ = *text++;
            continue;
        }
        text += strlen(rules[i].from);
        to = mempcpy(to, rules[i].to, strlen(rules[i].to));
    }
    memset(to, 0, (size_t)(text - to));
}

/* Returns NULL, or what is wrong. */
static const char *load(FILE *file, char **data)
{
    size_t length = fread(*data, 1, MAX_BYTES + 1, file);
    if (ferror(file))
        return strerror(errno);
    if (length > MAX_BYTES)
        return "it is larger than 1 MiB";
    const char *encoding = wide_encoding(*data, length);
    if ((encoding && !convert(encoding, data, &length)) || memchr(*data, '\0', length))
        return "it is not text; save it as UTF-8";
    simplify(*data);
    return NULL;
}

char *text_file_read(const char *path)
{
    return text_file_read_as("", path);
}

char *text_file_read_as(const char *kind, const char *path)
{
    FILE *file = fopen(path, "re");
    if (!file) {
        log_error("cannot read %s%s: %s", kind, path, strerror(errno));
        return NULL;
    }
    setvbuf(file, NULL, _IONBF, 0);
    char *text = must_allocate(MAX_BYTES + 1, 1);
    const char *problem = load(file, &text);
    fclose(file);
    if (!problem)
        return text;
    log_error("cannot read %s%s: %s", kind, path, problem);
    free(text);
    return NULL;
}
