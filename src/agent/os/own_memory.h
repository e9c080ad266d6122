/* The agent's own mappings. They keep to a distant zone: a program may unmap a range and map it
 * again with MAP_FIXED, and must find nothing of ours there. */
#pragma once

#include "base/util.h"

/* Zeroed, private and inherited by a forked child. Failure ends the process. */
void *own_allocate(size_t bytes);
/* Not inherited. NULL on failure. */
void *own_map_file(int fd, size_t bytes, int protection);
/* Unmaps, and uses the address again if nothing has been mapped since. */
void own_unmap_latest(void *address, size_t bytes);
bool own_contains(uintptr_t address);
/* Aligned to a huge page, and free until the caller unmaps or moves what it puts there. */
uintptr_t own_spare_address(void);
/* Fresh anonymous memory of one aligned huge page's size, or 0. The caller unmaps it. */
uintptr_t own_map_leaf(void);
