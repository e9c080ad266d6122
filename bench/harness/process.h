/* What the kernel says about processes. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

/* A process and its descendants. Returns how many of them `pids` has taken. */
size_t process_tree(pid_t root, pid_t *pids, size_t room);
/* The kernel's stats for a process and its descendants. */
uint64_t process_tree_cpu_ns(pid_t pid);
/* PSS, and also what they hold in memfds and tmpfs files without mapping it, which PSS misses. */
uint64_t processes_memory_bytes(const pid_t *pids, size_t count);
