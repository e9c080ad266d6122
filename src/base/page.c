#include "base/page.h"

#include <string.h>
#include <unistd.h>

#include "base/page_hash.h"
#include "base/syscall.h"

#define SAMPLE_CHECKSUM 0x60f5a685fc331ef4
#define EXIT_BAD_BUILD 125

uint64_t page_checksum(const void *page)
{
    return __builtin_cpu_supports("avx2") ? page_hash_avx2(page) : page_hash_sse2(page);
}

/* A hash that skips bytes lets damage through in silence, and one that differs loses every stored
 * page. So each program that links it tries it first, on the processor that it has. */
__attribute__((constructor(101))) static void refuse_a_wrong_checksum(void)
{
    static const char complaint[] =
        "memblade: this build computes wrong page checksums, so it will not start; rebuild it "
        "with another compiler or another release of xxHash\n";
    uint64_t sample[PAGE_BYTES / sizeof(uint64_t)];
    for (size_t i = 0; i < COUNT_OF(sample); i++)
        sample[i] = (i + 1) * 0x9e3779b97f4a7c15;
    __builtin_cpu_init();
    if (page_checksum(sample) == SAMPLE_CHECKSUM)
        return;
    /* In the agent this runs before libc has started. */
    SYS(write, STDERR_FILENO, complaint, sizeof(complaint) - 1);
    SYS(exit_group, EXIT_BAD_BUILD);
}

bool page_is_zero(const void *page)
{
    /* Comparing the page with itself, shifted, borrows libc's choice of vector code. */
    uint64_t first[2];
    memcpy(first, page, sizeof(first));
    return (first[0] | first[1]) == 0 &&
           memcmp(page, (const char *)page + sizeof(first), PAGE_BYTES - sizeof(first)) == 0;
}
