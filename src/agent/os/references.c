#include "agent/os/references.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/resource.h>
#include <sys/uio.h>

#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "base/syscall.h"

#define TRIAL_PAGES 4
#define TRIALS 4 /* compaction or reclaim may have any page in hand for a moment */

static long count_page_faults(void)
{
    struct rusage usage = {0};
    SYS(getrusage, RUSAGE_THREAD, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

static enum references ask(enum reference_check check, uintptr_t area)
{
    bool collapses = check == CHECK_BY_COLLAPSE;
    long result = collapses ? os_advise(area, LEAF_BYTES, ADVICE_COLLAPSE)
                            : SYS(mbind, area, LEAF_BYTES, MPOL_LOCAL, NULL, 0,
                                  MPOL_MF_MOVE | MPOL_MF_STRICT);
    if (result == (collapses ? -EBUSY : 0))
        return REFERENCES_NONE;
    return result == (collapses ? -EAGAIN : -EIO) ? REFERENCES_POSSIBLE : REFERENCES_UNKNOWN;
}

enum references references_find(enum reference_check check, uintptr_t area, size_t pages)
{
    if (check == CHECK_NONE)
        return REFERENCES_UNKNOWN;
    /* A hole or the zero page would end the search early. */
    if (os_advise(area, pages * PAGE_BYTES, MADV_POPULATE_WRITE) < 0)
        return REFERENCES_POSSIBLE;
    long faults = count_page_faults();
    enum references found = ask(check, area);
    /* Both pass over a page that reclaim has unmapped meanwhile, but it faults when touched. */
    if (found == REFERENCES_NONE && (os_advise(area, pages * PAGE_BYTES, MADV_POPULATE_READ) < 0 ||
                                     count_page_faults() != faults))
        return REFERENCES_POSSIBLE;
    return found;
}

static bool sees_a_pipes_reference(enum reference_check check, uintptr_t area)
{
    int ends[2] = {-1, -1};
    if (SYS(pipe2, ends, O_CLOEXEC) < 0)
        return false;
    struct iovec last = {(void *)(area + (TRIAL_PAGES - 1) * PAGE_BYTES), 1};
    bool seen = SYS(vmsplice, ends[1], &last, 1, 0) == 1 &&
                references_find(check, area, TRIAL_PAGES) == REFERENCES_POSSIBLE;
    SYS(close, ends[0]);
    SYS(close, ends[1]);
    return seen;
}

static bool is_right(enum reference_check check, uintptr_t area)
{
    for (int trial = 0; trial < TRIALS; trial++) {
        enum references found = references_find(check, area, TRIAL_PAGES);
        if (found != REFERENCES_POSSIBLE)
            return found == REFERENCES_NONE && sees_a_pipes_reference(check, area);
    }
    return false;
}

enum reference_check references_choose_check(uintptr_t area)
{
    if (is_right(CHECK_BY_COLLAPSE, area))
        return CHECK_BY_COLLAPSE;
    return is_right(CHECK_BY_MIGRATION, area) ? CHECK_BY_MIGRATION : CHECK_NONE;
}
