#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/paths.h"
#include "harness/child.h"

static char *format_text(const char *format, va_list arguments)
{
    char *text;
    if (vasprintf(&text, format, arguments) < 0)
        log_fatal("out of memory");
    return text;
}

static void append(struct args *args, char *item)
{
    if (args->count + 1 == COUNT_OF(args->items))
        log_fatal("too many arguments for %s", args->items[0]);
    args->items[args->count++] = item;
    args->items[args->count] = NULL;
}

void args_add(struct args *args, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    append(args, format_text(format, arguments));
    va_end(arguments);
}

void args_add_words(struct args *args, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text = format_text(format, arguments);
    va_end(arguments);
    char *rest;
    for (char *word = strtok_r(text, " ", &rest); word; word = strtok_r(NULL, " ", &rest))
        args_add(args, "%s", word);
    free(text);
}

static void add_companion(struct args *args, const char *name)
{
    char *path = companion_path(name);
    if (!path)
        exit(EXIT_FAILURE);
    append(args, path);
}

void args_add_memblade(struct args *args)
{
    add_companion(args, "memblade");
}

void args_add_bench(struct args *args)
{
    add_companion(args, "memblade-bench");
    args_add(args, "bench");
}

void args_free(struct args *args)
{
    while (args->count > 0)
        free(args->items[--args->count]);
    args->items[0] = NULL;
}
