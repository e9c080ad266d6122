/* Swapping part of a region between private memory and the group's frame file.
 *
 * The new mapping is made and registered at a spare address, and one mremap puts it in place, so
 * no thread ever meets an unwatched mapping. Each splice can add two mappings to the process. */
#pragma once

#include "base/util.h"

/* Maps frames from `record` on over pages that are all unmapped. The caller updates the table. */
bool splice_frames(uintptr_t address, size_t pages, uint32_t record);
/* Gives every page in the range that maps a frame a private mapping, in which it is remote. */
void splice_private_range(uintptr_t start, uintptr_t end);

/* The shortest run worth sharing, given the mappings left; SIZE_MAX if none is. */
size_t splice_shortest_run(void);
/* False when so few mappings are left that a shared run must be given up whole. */
bool splice_may_split(void);
