/* Asking the kernel whether anything but our own mapping still refers to some pages.
 *
 * UFFDIO_MOVE refuses pinned pages, but takes those that the kernel holds by a plain reference, as
 * direct I/O on NFS and vmsplice do. Their holder goes on reading or writing the page itself. No
 * call reports a page's references, but two count them on the way to something else:
 *
 *   MADV_COLLAPSE goes through a huge page's worth of entries in order. It stops with EAGAIN at a
 *   page with a stray reference, and, under a userfaultfd, with EBUSY at the first hole. An area
 *   that is full up to a hole is thus checked, and nothing is allocated or copied.
 *
 *   mbind migrates each page, and says if one would not go. It is ten times slower, and serves
 *   where transparent huge pages are turned off.
 *
 * Neither is promised, so each is first tried on a page that a pipe holds. A page that has left the
 * guest's address space can gain no new reference, so one clear answer lasts. */
#pragma once

#include "base/util.h"

enum reference_check {
    CHECK_NONE,
    CHECK_BY_COLLAPSE,
    CHECK_BY_MIGRATION
};

enum references {
    REFERENCES_NONE,
    REFERENCES_POSSIBLE,
    REFERENCES_UNKNOWN /* this check no longer works */
};

/* `area` is one aligned huge page's worth of small pages, registered for write protection only.
 * Its first `pages` are checked, and holes among them are filled. Its last page must be a hole. */
enum references references_find(enum reference_check check, uintptr_t area, size_t pages);
/* The first check that this kernel is seen to answer rightly. It leaves pages in the area. */
enum reference_check references_choose_check(uintptr_t area);
