/* Keeping the tables true to what has happened to a range of addresses. */
#pragma once

#include "agent/core/regions.h"

/* Starts managing a range that has just been mapped. */
void range_mapped(uintptr_t start, uintptr_t end, unsigned flags);
void range_unmapped(uintptr_t start, uintptr_t end);
void range_discarded(uintptr_t start, uintptr_t end);
/* The old range stays managed, and empty, until it is unmapped. */
void range_moved(uintptr_t from, uintptr_t to, size_t bytes);

/* Stops managing a piece whose pages are all local. False if the kernel refuses. */
bool range_give_back(const struct region *piece);
/* Manages it again, with what it now holds, unless another userfaultfd watches it. */
void range_take_back(const struct region *piece);

/* Only around a fork are the regions inheritable. */
void ranges_set_inheritable(bool on);
bool ranges_are_inheritable(void);
/* Gives a private mapping the kernel flags that a region with `flags` has. */
void range_apply_flags(uintptr_t start, size_t bytes, unsigned flags);
/* Registers the regions that were noted before the pager started, with what they hold. */
void ranges_adopt_all(void);
/* Learns from the kernel what raw system calls have done without raising an event. */
void ranges_reread(void);
