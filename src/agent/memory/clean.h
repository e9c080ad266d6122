/* Knowing that a local page still has its record's bytes, so that it can leave with no write.
 *
 * A page whose record the guest can read by itself is compared when it leaves. Any other is mapped
 * write-protected. It is new then, so nothing can hold an older, writable reference, and whoever
 * wants to write to it, the kernel included, faults first. A checksum alone is never enough. */
#pragma once

#include "agent/core/states.h"

/* Whether a page that is coming from its record should keep it. */
bool clean_keeps_record(const struct page *page, enum purpose purpose);
/* Whether it should also be write-protected. */
bool clean_needs_protection(const struct page *page, enum purpose purpose);
void clean_note_protected(struct page *page);
/* Serves a write to a write-protected private page. False: try later. */
bool clean_allow_writes(uintptr_t address);
/* A new userfaultfd, as in a forked child, knows nothing of the old one's protection. */
void clean_forget_protection(void);
/* Settles `is_clean` for up to READING_PAGES pages that have been staged and proven. */
void clean_judge(const struct unmapped_page *pages, size_t count);

/* For a page that has come back and does not keep its record. */
void clean_forget_record(struct page *page);
