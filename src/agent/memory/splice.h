/* Swapping part of a region between private memory and the group's frame file.
 *
 * The new mapping is made and registered at a spare address, and one mremap puts it in place, so
 * no thread ever meets an unwatched mapping. Each splice can add two mappings to the process. */
#pragma once

#include "base/util.h"

/* Maps frames from `record` on over pages that are all unmapped. The caller updates the table. */
bool splice_frames(uintptr_t address, size_t pages, uint32_t record);
/* Gives every page in the range that maps a frame a private mapping, in which it is remote.
 * False if the process is out of mappings or address space. */
bool splice_private_range(uintptr_t start, uintptr_t end);
/* Puts one private mapping over plain read-write pages, of which none is local. It may fail. */
void splice_private_whole(uintptr_t start, uintptr_t end);
/* Whether the latest of those failed for want of mappings or address space. */
bool splice_is_failing(void);
