/* The program's calls that change managed memory, made so that they keep Linux's meaning.
 * Each is an errand, and returns what the system call would. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

/* Whether this mmap would make a region. */
bool layout_wants_mapping(const struct call *call);

call_handler layout_shmat, layout_mmap, layout_munmap, layout_mremap, layout_mprotect, layout_brk;
/* Sets region flags before the caller makes a call itself. Arguments: start, length, set, clear. */
call_handler layout_flag;

/* Readies a range for a change that our file mappings and huge pages would not bear. False if the
 * process is out of mappings or address space. */
bool layout_make_plain(uintptr_t start, uintptr_t end);
/* Notes the NUMA policies that the kernel has for a plain range. */
void layout_read_policies(uintptr_t start, uintptr_t end);

/* mlockall(MCL_FUTURE), for any thread. */
void layout_lock_new_mappings(bool locks);
bool layout_locks_new_mappings(void);

#define LOCKED_ALL "it has locked all its memory (mlockall)"
void layout_note_lock_of_all(bool is_locked);
/* LOCKED_ALL or NULL. */
const char *layout_reason_for_lock(void);
