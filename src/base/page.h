#pragma once

#include "base/util.h"

#define PAGE_BYTES ((size_t)4096)

/* XXH3 of one page. It is part of the stored formats, so it must never change. */
uint64_t page_checksum(const void *page);
bool page_is_zero(const void *page);
