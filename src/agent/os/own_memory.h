/* The agent's own mappings. They keep to a distant zone: a program may unmap a range and map it
 * again with MAP_FIXED, and must find nothing of ours there. */
#pragma once

#include "base/util.h"

/* Zeroed, private and inherited by a forked child. Failure ends the process. */
void *own_allocate(size_t bytes);
/* The same, but NULL on failure. */
void *own_try_allocate(size_t bytes);
/* Sets some address space and mappings aside, for when the program has taken all the rest. */
void own_keep_reserve(void);
/* False if there is none. */
bool own_release_reserve(void);
/* Not inherited. NULL on failure. */
void *own_map_file(int fd, size_t bytes, int protection);
/* Unmaps, and uses the address again if nothing has been mapped since. */
void own_unmap_latest(void *address, size_t bytes);
bool own_contains(uintptr_t address);
/* Aligned to a huge page, and free until the caller unmaps or moves what it puts there. */
uintptr_t own_spare_address(void);
/* Fresh anonymous memory of one aligned huge page's size, or 0. The caller unmaps it. */
uintptr_t own_map_leaf(void);

/* Frees the memory of whole pages, which then read as zeros. */
void own_forget(void *start, size_t bytes);
