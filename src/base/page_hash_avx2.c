#include "base/page_hash.h"

#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#include "base/page.h"

/* Only the functions below may use AVX2: the rest of the program must run without it. */
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define XXH_INLINE_ALL
#define XXH_VECTOR XXH_AVX2
#include <xxhash.h>

uint64_t page_hash_avx2(const void *page)
{
    return XXH3_64bits(page, PAGE_BYTES);
}

#ifdef __clang__
#pragma clang attribute pop
#endif
