/* The one option parser. A command's flags, config keys and --help all follow one table. */
#pragma once

#include "base/util.h"

#define EXIT_USAGE 2

struct option;

/* Stores `text` in `field`. Returns NULL, or a phrase that says what is wrong. */
typedef const char *option_reader(const struct option *option, const char *text, void *field);

/* A table of these ends with an entry that has no name. */
struct option {
    const char *name;
    const char *value_name; /* NULL: a switch */
    const char *help;       /* NULL: for memblade's own use */
    unsigned scopes;        /* bits, where commands share a table; 0: every command's */
    option_reader *read;
    void *field;   /* where the value goes; or if NULL, ... */
    size_t offset; /* ... where in the parser's `values` */
    uint64_t least;
    uint64_t most; /* 0: no limit */
    bool zero_allowed;
    size_t repeats; /* if not 0, the field is an array of this many strings */
    size_t count_offset;
};

struct option_parser {
    const char *command; /* what follows "memblade", for messages */
    const struct option *table;
    unsigned scopes;
    void *values;
};

struct option_use {
    const struct option *option;
    const char *value;
};

const struct option *option_find(const struct option *table, const char *name, unsigned scopes);
const char *option_nearest(const struct option *table, const char *name, unsigned scopes);
/* Returns NULL, or a phrase that says what is wrong. */
const char *option_store(const struct option *option, const char *value, void *values);

bool option_asks_for_help(const char *word);
/* Reads the flag at `words[0]`. Returns the word after it and its value, or logs and returns NULL.
 */
char **option_read_flag(const struct option_parser *parser, char **words, struct option_use *use);

enum options_result {
    OPTIONS_READ,
    OPTIONS_WANT_HELP,
    OPTIONS_REFUSED, /* and logged */
};

/* For a command that takes only flags. `words` ends in NULL. */
enum options_result options_read(const struct option_parser *parser, char **words);

/* Lines of --help, wrapped. `text` describes the option. */
void option_print(const struct option *option, const char *text);
void options_print(const struct option *table, unsigned scopes);
