/* Memory calls, made in each of the ways that programs make them. They return as libc's do. */
#pragma once

#include <stddef.h>

enum via {
    VIA_LIBC,
    VIA_SYSCALL, /* libc's syscall() */
    VIA_INLINE,  /* the instruction itself, which no preloaded library sees */
    VIA_COUNT,
};

extern const char *const via_names[VIA_COUNT];
enum via parse_via(const char *name);

/* Private and anonymous. */
void *call_mmap(enum via via, void *start, size_t bytes, int protection, int flags);
int call_munmap(enum via via, void *start, size_t bytes);
void *call_mremap(enum via via, void *start, size_t bytes, size_t new_bytes, int flags, void *to);
int call_mprotect(enum via via, void *start, size_t bytes, int protection);
int call_madvise(enum via via, void *start, size_t bytes, int advice);
int call_mlock(enum via via, void *start, size_t bytes);
int call_munlock(enum via via, void *start, size_t bytes);
int call_brk(enum via via, void *end);
/* Never inline: such a child gets no managed memory. */
int call_fork(enum via via);
long call_inline(long number, long first, long second);
long call_inline3(long number, long first, long second, long third);
