/* Pages at which the program's threads knock and wait without a system call, which a seccomp filter
 * might forbid. They have a userfaultfd of their own. A thread that reads a shut door sleeps until
 * it is opened, and takes signals meanwhile. */
#pragma once

#include "base/util.h"

#define DOORS ((size_t)4096)

/* Shuts all. Returns a descriptor that is readable after a knock, or -errno. `device` is an open
 * /dev/userfaultfd to fall back on, or -1. */
long doors_start(int device);
/* Opens all for good. */
void doors_end(void);
void door_open(size_t door);
void door_shut(size_t door);
/* Never waits. Returns how many it read. */
size_t doors_read_knocks(size_t *doors, size_t room);

/* For the program's threads. */
void door_pass(size_t door);
