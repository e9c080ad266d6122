/* The guest's userfaultfd. Calls that map pages return how many they did, or negative errno:
 *
 *   -EAGAIN  try again soon: the layout is changing, or memory is short
 *   -EEXIST  the first page is already there
 *   -ENOENT  the first page is in no mapping of ours
 *
 * Any other failure ends the process. */
#pragma once

#include "base/userfaultfd.h"
#include "base/util.h"

#define WATCH_PRIVATE (UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP)
/* Minor faults too: a page in the frame file is no proof that the frame is filled. */
#define WATCH_FRAMES                                                                               \
    (UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_MINOR | UFFDIO_REGISTER_MODE_WP)
/* MOVE needs a registered target; this mode lets us read its holes without faulting to ourselves.
 */
#define WATCH_STAGING UFFDIO_REGISTER_MODE_WP

/* Returns 0 or -errno. `device` is an open /dev/userfaultfd to fall back on, or -1. */
long uffd_open(int device);
/* In a forked child, or when the pager could not start: the descriptor is not ours. */
void uffd_forget(void);
/* False until the pager starts. Until then nothing raises events, and no page is taken. */
bool uffd_is_open(void);
int uffd_descriptor(void);
/* Never waits. Returns how many it read. */
size_t uffd_read(struct uffd_msg *messages, size_t room);

long uffd_register(uintptr_t start, size_t bytes, uint64_t mode);
void uffd_unregister(uintptr_t start, size_t bytes);
void uffd_wake(uintptr_t start, size_t bytes);

long uffd_copy(uintptr_t to, const void *from, size_t pages, bool write_protected);
long uffd_zero(uintptr_t to, size_t pages);
long uffd_map_frames(uintptr_t to, size_t pages);
long uffd_poison(uintptr_t address);
/* Returns 0, or -errno as above. Lifting the protection wakes the threads that wait for that. */
long uffd_write_protect(uintptr_t start, size_t pages, bool on);
/* Unlike the others, it returns any error, and may have done more than it says. */
long uffd_move(uintptr_t to, uintptr_t from, size_t pages);
/* True while some thread's change of layout has not been read and acknowledged. */
bool uffd_layout_is_changing(void);
/* For pages that are all local: whether they are known to lie in more than one mapping. */
bool uffd_spans_mappings(uintptr_t start, size_t pages);
