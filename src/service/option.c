#include "service/option.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "service/nearest.h"
#include "service/option_values.h"

#define WIDTH 80
#define HELP_COLUMN 24

static bool applies(const struct option *option, unsigned scopes)
{
    return !option->scopes || option->scopes & scopes;
}

const struct option *option_find(const struct option *table, const char *name, unsigned scopes)
{
    for (const struct option *option = table; option->name; option++)
        if (applies(option, scopes) && strcmp(option->name, name) == 0)
            return option;
    return NULL;
}

const char *option_nearest(const struct option *table, const char *name, unsigned scopes)
{
    const char **known = NULL;
    size_t count = 0;
    for (const struct option *option = table; option->name; option++) {
        if (applies(option, scopes) && option->help) {
            known = must_resize(known, count + 1, sizeof(*known));
            known[count++] = option->name;
        }
    }
    const char *nearest = count ? nearest_word(name, known, count) : "help";
    free(known);
    return nearest;
}

const char *option_store(const struct option *option, const char *value, void *values)
{
    char *field = option->field ? option->field : (char *)values + option->offset;
    if (!*value)
        return "the value is empty";
    if (option->repeats) {
        size_t *count = (size_t *)((char *)values + option->count_offset);
        if (*count == option->repeats)
            return option_phrase("it may be given %zu times at most", option->repeats);
        field += sizeof(char *) * (*count)++;
    }
    return option->read(option, value, field);
}

bool option_asks_for_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static const struct option *find_flag(const struct option_parser *parser, const char *word)
{
    if (word[0] != '-') {
        log_error("unexpected '%s'; see 'memblade %s --help'", word, parser->command);
        return NULL;
    }
    int dashes = word[1] == '-' ? 2 : 1;
    char name[64];
    snprintf(name, sizeof(name), "%.*s", (int)strcspn(word + dashes, "="), word + dashes);
    const struct option *option =
        dashes == 2 ? option_find(parser->table, name, parser->scopes) : NULL;
    if (!option)
        log_error("unknown option '%.*s%s'; the nearest is '--%s'; see 'memblade %s --help'",
                  dashes, word, name, option_nearest(parser->table, name, parser->scopes),
                  parser->command);
    return option;
}

char **option_read_flag(const struct option_parser *parser, char **words, struct option_use *use)
{
    const struct option *option = find_flag(parser, *words);
    if (!option)
        return NULL;
    const char *equals = strchr(*words, '=');
    const char *value = equals ? equals + 1 : "yes";
    if (!equals && option->value_name) {
        value = *++words;
        if (!value || strncmp(value, "--", 2) == 0) {
            log_error("--%s needs a value: --%s %s", option->name, option->name,
                      option->value_name);
            return NULL;
        }
    }
    const char *problem = option_store(option, value, parser->values);
    if (problem) {
        log_error("--%s '%s': %s", option->name, value, problem);
        return NULL;
    }
    *use = (struct option_use){option, value};
    return words + 1;
}

enum options_result options_read(const struct option_parser *parser, char **words)
{
    for (char **word = words; *word; word++)
        if (option_asks_for_help(*word))
            return OPTIONS_WANT_HELP;
    struct option_use use;
    while (words && *words)
        words = option_read_flag(parser, words, &use);
    return words ? OPTIONS_READ : OPTIONS_REFUSED;
}

static int first_line_length(const char *text)
{
    size_t room = WIDTH - HELP_COLUMN;
    const char *space = strlen(text) > room ? memrchr(text, ' ', room) : NULL;
    return (int)(space ? (size_t)(space - text) : strlen(text));
}

void option_print(const struct option *option, const char *text)
{
    int column = printf("  --%s %s", option->name, option->value_name ? option->value_name : "");
    if (column >= HELP_COLUMN) {
        putchar('\n');
        column = 0;
    }
    while (*text) {
        int length = first_line_length(text);
        printf("%*s%.*s\n", HELP_COLUMN - column, "", length, text);
        text += length + (text[length] == ' ');
        column = 0;
    }
}

void options_print(const struct option *table, unsigned scopes)
{
    for (const struct option *option = table; option->name; option++)
        if (applies(option, scopes) && option->help)
            option_print(option, option->help);
}
