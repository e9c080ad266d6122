#include "base/page_hash.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/page.h"

uint64_t page_hash_sse2(const void *page)
{
    return XXH3_64bits(page, PAGE_BYTES);
}
