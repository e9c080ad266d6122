/* One line to standard error. Control characters are escaped, so names may be passed as is. */
#pragma once

#include "base/util.h"

/* The word before each line, such as "memblade host". The string must last. */
void log_set_name(const char *name);
void log_set_quiet(bool drop_info);

void log_info(const char *format, ...) PRINTF_LIKE(1);
void log_warning(const char *format, ...) PRINTF_LIKE(1);
void log_error(const char *format, ...) PRINTF_LIKE(1);
_Noreturn void log_fatal(const char *format, ...) PRINTF_LIKE(1);

/* True at most once in ten seconds for one `last_ns`: for warnings that could flood. */
bool log_is_due(uint64_t *last_ns);

/* Zeroed memory, or a fatal error. */
void *must_allocate(size_t count, size_t size) __attribute__((returns_nonnull));
void *must_resize(void *old, size_t count, size_t size) __attribute__((returns_nonnull));
char *must_format(const char *format, ...) PRINTF_LIKE(1) __attribute__((returns_nonnull));
