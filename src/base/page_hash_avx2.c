#include "base/page_hash.h"

#include <immintrin.h>

#define XXH_INLINE_ALL
#define XXH_X86DISPATCH
#define XXH_DISPATCH_AVX2 1
#define XXH_TARGET_AVX2 __attribute__((target("avx2")))
#include <xxhash.h>

#include "base/page.h"

XXH_TARGET_AVX2 uint64_t page_hash_avx2(const void *page)
{
    return XXH3_hashLong_64b_internal(page, PAGE_BYTES, XXH3_kSecret, sizeof(XXH3_kSecret),
                                      XXH3_accumulate_512_avx2, XXH3_scrambleAcc_avx2);
}
