/* What each page of the program must read as. It knows nothing of the agent or the kernel. */
#pragma once

#include "content.h"

struct range {
    uintptr_t start;
    size_t bytes;
};

static inline uintptr_t range_end(struct range range)
{
    return range.start + range.bytes;
}

/* What other threads may do with a page while one thread's call is changing it. */
enum change {
    UNCHANGING,
    BEING_LOOKED_AT, /* read and write it */
    BEING_DISCARDED, /* read it, and find its old bytes or zeros */
    BEING_REMAPPED   /* nothing */
};

struct expected {
    struct content content;
    bool is_mapped, is_read_only, is_wiped_on_fork;
    enum change change;
    const void *transfer; /* a device's, whose bytes must arrive here */
};

struct expected *model_at(uintptr_t address);
bool model_allows(uintptr_t address, bool is_write);
/* Fails unless the page may read so. */
void model_check(uintptr_t address, struct content found);
/* Often like another page's, in whole or by its checksum. */
struct content model_invent_content(uintptr_t address, uint64_t style);

/* False if another thread is changing part of it. */
bool model_begin_change(struct range range, enum change change);
void model_end_change(struct range range);
void model_map(struct range range);
void model_unmap(struct range range);
void model_discard(struct range range);
void model_move(struct range from, uintptr_t to);
