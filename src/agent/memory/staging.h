/* Taking local pages away from the guest, and proving that nothing else refers to them.
 *
 * UFFDIO_MOVE takes a page atomically, and refuses one that is pinned. The page itself then lies in
 * a staging area, where the kernel may still be reading or writing it through a plain reference.
 * So until the area is proven, nobody looks at its bytes, and a page goes back only by MOVE. */
#pragma once

#include "agent/core/states.h"
#include "agent/os/addresses.h"

#define STAGING_PAGES (LEAF_PAGES - 2)

enum staging_area {
    FOR_EVICTION, /* in use over many rounds of the pager's loop */
    FOR_A_MOMENT, /* emptied before the pager does anything else */
    STAGING_AREAS
};

/* 0 or -errno. */
long staging_start(void);
/* False, with an alarm, while references cannot be checked or no more holds can be made. */
bool staging_is_possible(void);
/* Takes those of the pages that are local, can be moved now, and fit; none once the proof has
 * begun. */
void staging_take(enum staging_area which, const uintptr_t *addresses, size_t count);
/* Carries the proof forward, giving back pages that may be held. True once the rest are proven.
 * Otherwise call it again when the mover is free. */
bool staging_prove(enum staging_area which);
/* The same, but it waits. */
void staging_prove_now(enum staging_area which);

/* How many slots have been used, gaps included. */
size_t staging_length(enum staging_area which);
struct unmapped_page staging_at(enum staging_area which, size_t slot);
/* Call before a staged page changes state. `address` is its new one, or 0 if it leaves the area. */
void staging_readdress(const struct page *page, uintptr_t address);
/* Gives back the pages that are left, and frees the memory. */
void staging_empty(enum staging_area which);

/* Maps a staged page again. False: try later. */
bool staging_return(uintptr_t address);
/* Readies a range for a change of its mappings: gives back its staged pages, and splits the huge
 * pages that the change would cut through. */
void staging_split_edges(uintptr_t start, uintptr_t end);
/* Just before a fork. */
void staging_note_fork(void);
/* Undoes what mlockall did to the areas. */
void staging_unlock(void);
/* While a fork is near, no page may be taken away. */
void staging_pause(bool paused);
bool staging_is_paused(void);
