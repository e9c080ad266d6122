#include "base/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"

static const char *log_name = "memblade";
static bool quiet;

void log_set_name(const char *name)
{
    log_name = name;
}

void log_set_quiet(bool drop_info)
{
    quiet = drop_info;
}

static bool starts_control(const unsigned char *text)
{
    bool is_c1 = text[0] == 0xc2 && text[1] >= 0x80 && text[1] < 0xa0;
    return text[0] < 0x20 || text[0] == 0x7f || is_c1;
}

static void write_line(const char *level, const char *format, va_list arguments)
{
    int saved_errno = errno;
    char text[1024];
    char line[4 * sizeof(text)];
    size_t length = 0;
    vsnprintf(text, sizeof(text), format, arguments);
    for (const unsigned char *next = (unsigned char *)text; *next; next++) {
        if (!starts_control(next)) {
            line[length++] = (char)*next;
            continue;
        }
        next += *next == 0xc2;
        length += (size_t)snprintf(line + length, 5, "\\x%02x", *next);
    }
    fprintf(stderr, "%s: %s%.*s\n", log_name, level, (int)length, line);
    errno = saved_errno;
}

#define WRITE_LINE(level, format)                                                                  \
    do {                                                                                           \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        write_line(level, format, arguments);                                                      \
        va_end(arguments);                                                                         \
    } while (0)

void log_info(const char *format, ...)
{
    if (!quiet)
        WRITE_LINE("", format);
}

void log_warning(const char *format, ...)
{
    WRITE_LINE("warning: ", format);
}

void log_error(const char *format, ...)
{
    WRITE_LINE("error: ", format);
}

void log_fatal(const char *format, ...)
{
    WRITE_LINE("fatal: ", format);
    exit(EXIT_FAILURE);
}

bool log_is_due(uint64_t *last_ns)
{
    uint64_t now = now_ns();
    if (*last_ns != 0 && now - *last_ns < SECONDS(10))
        return false;
    *last_ns = now;
    return true;
}

static void *checked(void *memory)
{
    if (!memory)
        log_fatal("out of memory");
    return memory;
}

void *must_allocate(size_t count, size_t size)
{
    return checked(calloc(count ? count : 1, size));
}

void *must_resize(void *old, size_t count, size_t size)
{
    return checked(reallocarray(old, count ? count : 1, size));
}

char *must_format(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return checked(length < 0 ? NULL : text);
}
