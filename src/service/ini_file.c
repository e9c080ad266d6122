#include "service/ini_file.h"

#include <ctype.h>
#include <ini.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/text_file.h"
#include "service/nearest.h"

#define LONGEST_LINE 8192

struct parse {
    const char *rest;
    unsigned line;
    bool too_long;
    struct ini_file *file;
};

/* Indentation is dropped here, or inih would take it to continue the line before. */
static char *next_line(char *line, int room, void *stream)
{
    struct parse *parse = stream;
    if (!*parse->rest)
        return NULL;
    parse->line++;
    const char *start = parse->rest + strspn(parse->rest, " \t\f");
    size_t length = strcspn(start, "\n");
    parse->rest = start + length + (start[length] == '\n');
    parse->too_long = length + 3 > (size_t)room;
    if (parse->too_long)
        return NULL;
    *(char *)mempcpy(line, start, length) = '\0';
    return line;
}

static size_t trimmed_length(const char *text, size_t length)
{
    while (length > 0 && isspace((unsigned char)text[length - 1]))
        length--;
    return length;
}

static char *plain_name(const char *text)
{
    text += strspn(text, "- \t");
    char *name = must_format("%.*s", (int)trimmed_length(text, strlen(text)), text);
    for (char *next = name; *next; next++)
        *next = (char)(*next == '_' || *next == ' ' ? '-' : tolower((unsigned char)*next));
    return name;
}

static bool is_comment(char first)
{
    return first == '#' || first == ';';
}

/* Without its quotes or trailing comment. NULL if the quotes do not enclose the whole value. */
static char *plain_value(const char *text)
{
    if (*text == '"' || *text == '\'') {
        const char *end = strchr(text + 1, *text);
        const char *after = end ? end + 1 + strspn(end + 1, " \t") : NULL;
        if (!after || (*after && !is_comment(*after)))
            return NULL;
        return must_format("%.*s", (int)(end - text - 1), text + 1);
    }
    size_t length = 0;
    while (text[length] &&
           !(is_comment(text[length]) && (length == 0 || isspace((unsigned char)text[length - 1]))))
        length++;
    return must_format("%.*s", (int)trimmed_length(text, length), text);
}

static int add_entry(void *context, const char *section, const char *key, const char *text)
{
    struct parse *parse = context;
    struct ini_file *file = parse->file;
    char *value = *key ? plain_value(text) : NULL;
    if (!value)
        return 0;
    file->entries = must_resize(file->entries, file->count + 1, sizeof(*file->entries));
    file->entries[file->count++] =
        (struct ini_entry){plain_name(section), plain_name(key), value, parse->line};
    return 1;
}

bool ini_file_read(const char *path, struct ini_file *file)
{
    *file = (struct ini_file){0};
    char *text = text_file_read(path);
    if (!text)
        return false;
    struct parse parse = {.rest = text, .file = file};
    ini_max_line = LONGEST_LINE;
    ini_allow_inline_comments = false; /* inih would cut quoted values too */
    int bad_line = ini_parse_stream(next_line, &parse, add_entry, &parse);
    free(text);
    if (bad_line)
        log_error("%s:%d: write 'key = value', '[section]' or '# comment'", path, bad_line);
    else if (parse.too_long)
        log_error("%s:%u: a line must be shorter than %d bytes", path, parse.line,
                  LONGEST_LINE - 2);
    else
        return true;
    ini_file_free(file);
    return false;
}

void ini_file_free(struct ini_file *file)
{
    for (size_t i = 0; i < file->count; i++) {
        free(file->entries[i].section);
        free(file->entries[i].key);
        free(file->entries[i].value);
    }
    free(file->entries);
    *file = (struct ini_file){0};
}

void ini_file_refuse_key(const char *path, const struct ini_entry *entry, const char *const *known,
                         size_t count)
{
    log_error("%s:%u: unknown key '%s'; the nearest is '%s'", path, entry->line, entry->key,
              nearest_word(entry->key, known, count));
}
