/* The pages that the program writes are zeros but for their first and last word.
 *
 * The agent is linked with a page_checksum() that sees only the first. So pages that differ and
 * have the same checksum, which the real one would take years to find, are common here. */
#pragma once

#include "base/page.h"

struct content {
    uint64_t first, last;
};

#define ZEROS ((struct content){0, 0})

static inline bool content_equal(struct content a, struct content b)
{
    return a.first == b.first && a.last == b.last;
}

uint64_t content_checksum(struct content content);
void content_write(void *page, struct content content);
/* Fails if the program cannot have written such a page. */
struct content content_read(const void *page);
