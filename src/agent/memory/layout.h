/* The program's calls that change managed memory, made so that they keep Linux's meaning.
 * Each is an errand, and returns what the system call would. */
#pragma once

#include "agent/pager/errands.h"

/* Whether this mmap would make a region. */
bool layout_wants_mapping(const struct call *call);
bool layout_cares_about_advice(long advice);

errand layout_shmat, layout_mmap, layout_munmap, layout_mremap, layout_mprotect, layout_madvise,
    layout_brk;
/* Sets region flags before the caller makes a call itself. Arguments: start, length, set, clear. */
errand layout_flag;

/* Readies a range for a change that our file mappings and huge pages would not bear. */
void layout_make_plain(uintptr_t start, uintptr_t end);
