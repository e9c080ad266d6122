/* Building a command line. */
#pragma once

#include "base/util.h"

/* Start from {0}. */
struct args {
    char *items[128];
    size_t count;
};

/* Adds one argument. */
void args_add(struct args *args, const char *format, ...) PRINTF_LIKE(2);
/* Adds each space-separated word of the formatted text. Not for paths. */
void args_add_words(struct args *args, const char *format, ...) PRINTF_LIKE(2);
/* Adds the path of `memblade`. */
void args_add_memblade(struct args *args);
/* Adds what runs `memblade bench`, with no launcher in between. */
void args_add_bench(struct args *args);
void args_free(struct args *args);
