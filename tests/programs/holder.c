/* usage: holder plain|zeros|twins|huge|no-huge-pages STRIDE
 *
 * A pipe holds every STRIDEth of the first pages by a plain reference, as direct I/O on NFS does.
 * After a pause for eviction or sharing, the program writes to those pages. The pipe sees that only
 * if they are still the very same pages. It pauses again once the pipe has let them go.
 */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common.h"

#define PAGES (24 * PAGES_PER_MIB)
#define HELD ((size_t)128)
#define HUGE_BYTES (2 * MIB)
#define REWRITTEN 1000000

int main(int argc, char **argv)
{
    REQUIRE(argc == 3);
    size_t stride = parse_number(argv[2]);
    bool zeros = strcmp(argv[1], "zeros") == 0, twins = strcmp(argv[1], "twins") == 0;
    char *memory = map_pages(PAGES + HUGE_BYTES / PAGE);
    memory += -(uintptr_t)memory % HUGE_BYTES;
    if (strcmp(argv[1], "huge") == 0)
        madvise(memory, PAGES * PAGE, MADV_HUGEPAGE);
    if (strcmp(argv[1], "no-huge-pages") == 0)
        REQUIRE(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);

    int ends[2];
    REQUIRE(pipe(ends) == 0 && fcntl(ends[1], F_SETPIPE_SZ, HELD * PAGE) > 0);
    for (size_t i = 0; i < PAGES; i++) {
        char *page = memory + i * PAGE;
        fill_page(page, zeros && i < PAGES / 4 ? 0 : 1 + (twins ? i % (PAGES / 2) : i));
        if (i % stride == 0 && i / stride < HELD)
            REQUIRE(vmsplice(ends[1], &(struct iovec){page, PAGE}, 1, 0) == PAGE);
    }
    pause_for_test();

    static char seen[PAGE];
    for (size_t i = 0; i < HELD; i++) {
        fill_page(memory + i * stride * PAGE, REWRITTEN + i);
        REQUIRE(read(ends[0], seen, PAGE) == PAGE);
        expect_pages(seen, 1, REWRITTEN + i, "what the pipe holds");
    }
    pause_for_test();
    for (size_t i = 0; i < HELD; i++)
        expect_pages(memory + i * stride * PAGE, 1, REWRITTEN + i, "a page that was held");
    return 0;
}
