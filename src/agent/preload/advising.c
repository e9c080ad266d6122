#include "agent/preload/advising.h"

#include <errno.h>
#include <sys/uio.h>

#include "agent/memory/advice.h"
#include "agent/os/addresses.h"
#include "agent/os/mappings.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/filters.h"
#include "agent/preload/mapping.h"
#include "agent/preload/status.h"

#define MOST_BYTES_OF_A_VECTOR (INT_MAX & ~(PAGE_BYTES - 1))

/* The kernel joins no page that we watch with a hole, nor any where we have said MADV_NOHUGEPAGE.
 */
static long collapse(const struct call *advice, const struct call *call)
{
    long start = (long)leaf_start(call_start(advice) + LEAF_BYTES - 1);
    long end = (long)leaf_start(call_end(advice));
    if (start >= end || filters_are_strict())
        return call_directly(call);
    errand_run(keep_range, ARGUMENTS(start, end, (long)"it has asked for huge pages"));
    errand_run(advice_give, CALL(madvise, start, end - start, MADV_HUGEPAGE));
    os_advise((uintptr_t)start, (size_t)(end - start), MADV_POPULATE_WRITE);
    long result = call_directly(call);
    errand_run(keep_release_range, NULL);
    return result;
}

/* `call` is how the program asks for `advice`, a call of madvise; `probe` asks it for no bytes. */
static long advise(const struct call *advice, const struct call *call, const struct call *probe)
{
    enum advice_kind kind = advice_kind((int)advice->arguments[2]);
    if (kind == ADVICE_HARMLESS || !mapping_concerns_us(advice->arguments[0], advice->arguments[1]))
        return call_directly(call);
    if (kind == ADVICE_NEEDS_PAGES)
        return collapse(advice, call);
    if (kind == ADVICE_ERRAND) {
        long result = errand_run(advice_give, advice);
        return result == ERRAND_UNSERVED ? call_directly(call) : result;
    }
    if (call_directly(probe) != -EINVAL)
        errand_run(keep_give_back,
                   ARGUMENTS(advice->arguments[0], (long)call_end(advice),
                             (long)"it has given it an advice that memblade does not follow"));
    return call_directly(call);
}

long advising_madvise(const struct call *call)
{
    return advise(call, call, CALL(madvise, call->arguments[0], 0, call->arguments[2]));
}

/* Linux 6.13 and later take MADV_DONTNEED for the caller's own memory, and for no other. */
static bool is_valid_and_for_us(const long *a)
{
    return call_directly(CALL(process_madvise, a[0], 0, 0, MADV_DONTNEED, a[4])) == 0 &&
           call_directly(CALL(process_madvise, -1, a[1], a[2], a[3], a[4])) == -EBADF;
}

long advising_process_madvise(const struct call *call)
{
    const long *a = call->arguments;
    if (advice_kind((int)a[3]) == ADVICE_HARMLESS || !is_valid_and_for_us(a))
        return call_directly(call);
    long result = 0;
    size_t done = 0;
    for (size_t i = 0; i < (unsigned)a[2] && result >= 0; i++) {
        struct iovec range = ((const struct iovec *)a[1])[i];
        range.iov_len = min_u64(range.iov_len, MOST_BYTES_OF_A_VECTOR - done);
        if (range.iov_len == 0)
            continue;
        const struct call *alone = CALL(process_madvise, a[0], (long)&range, 1, a[3]);
        result =
            advise(CALL(madvise, (long)range.iov_base, (long)range.iov_len, (int)a[3]), alone,
                   CALL(process_madvise, a[0], (long)&(struct iovec){range.iov_base, 0}, 1, a[3]));
        done += result < 0 ? 0 : range.iov_len;
    }
    return done ? (long)done : result < 0 ? result : call_directly(call);
}
