/* Evicting the parked pages that need no write: zeros, and those that a blade still holds. */
#pragma once

#include "agent/core/states.h"

typedef void note_page(struct page *page);

/* Looks at a few of the ring's positions from `first`, and returns the next. */
size_t sift_parked(size_t first, size_t end, note_page *evicted);
