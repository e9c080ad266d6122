/* One hash, compiled once for each vector instruction set. Use page_checksum(). */
#pragma once

#include <stdint.h>

uint64_t page_hash_sse2(const void *page);
uint64_t page_hash_avx2(const void *page);
