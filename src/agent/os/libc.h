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
/* Comes before any call into libc. It binds the agent's own calls to libc's definitions, since
 * those of a sanitizer or another preloaded library would not work on our threads. */
void libc_load(void);
/* The end of the agent's code and static data, if `address` lies in them; else `address`. */
uintptr_t libc_skip_agent(uintptr_t address);
/* Whether a loaded library's file name starts so. */
bool libc_has_neighbour(const char *name_start);
/* Leaves the agent without a name in the loader's list. AddressSanitizer insists on being first in
 * that list, so as to get every call of malloc, and we define none of its functions that matter. */
void libc_hide_agent(void);

struct replacement {
    const char *name;
    void (*function)(void);
};

bool libc_replace(const struct replacement *replacements, size_t count);
/* Makes fork() call `replacement` where it called _Fork(). */
bool libc_redirect_fork(pid_t (*replacement)(void));
