/* UFFDIO_MOVE may stop early, fail, or move more than it says. This finds out what it did. */
#pragma once

#include "base/util.h"

void moves_start(void);
/* Moves guest pages into holes of a staging area, and says of each whether it has gone. Returns 0,
 * or why some may have stayed; the holes are then spoilt. */
long move_run(uintptr_t to, uintptr_t from, size_t pages, bool *moved);
/* After a MOVE out of a staging area has failed: whether the page has left all the same. */
bool move_has_emptied(uintptr_t slot);
