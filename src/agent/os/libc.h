/* Finding and redirecting libc's own functions.
 *
 * Preloading a symbol catches the program's calls but not libc's, and malloc's are libc's. So the
 * few functions that merely wrap a system call are overwritten with a jump. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

#define EXPORTED __attribute__((visibility("default")))

struct symbol {
    void *address;
    size_t size;
};

struct libc {
    int (*clone)(int (*body)(void *), void *stack, int flags, void *argument, ...);
    pid_t (*bare_fork)(void);
};

extern struct libc libc;

/* libc's definition, whatever else has one. It allocates nothing, unlike dlopen. */
struct symbol libc_find(const char *name);
void libc_load(void);
bool libc_replace(const char *name, void (*replacement)(void));
/* Makes fork() call `replacement` where it called _Fork(). */
bool libc_redirect_fork(pid_t (*replacement)(void));
