#include "base/page.h"

#include <string.h>

#include "base/page_hash.h"

uint64_t page_checksum(const void *page)
{
    return __builtin_cpu_supports("avx2") ? page_hash_avx2(page) : page_hash_sse2(page);
}

bool page_is_zero(const void *page)
{
    /* Comparing the page with itself, shifted, borrows libc's choice of vector code. */
    const uint64_t *words = page;
    return (words[0] | words[1]) == 0 && memcmp(words, words + 2, PAGE_BYTES - 16) == 0;
}
