#include "agent/os/uffd.h"

#include <errno.h>

#include "agent/os/say.h"
#include "base/page.h"
#include "base/syscall.h"

static int uffd = -1;

long uffd_open(int device)
{
    uffd = userfaultfd_open(device);
    return uffd < 0 ? uffd : 0;
}

void uffd_forget(void)
{
    uffd = -1;
}

bool uffd_is_open(void)
{
    return uffd >= 0;
}

int uffd_descriptor(void)
{
    return uffd;
}

size_t uffd_read(struct uffd_msg *messages, size_t room)
{
    long length = SYS(read, uffd, messages, room * sizeof(*messages));
    return length > 0 ? (size_t)length / sizeof(*messages) : 0;
}

long uffd_register(uintptr_t start, size_t bytes, uint64_t mode)
{
    struct uffdio_register call = {.range = {start, bytes}, .mode = mode};
    return SYS(ioctl, uffd, UFFDIO_REGISTER, &call);
}

void uffd_unregister(uintptr_t start, size_t bytes)
{
    struct uffdio_range range = {start, bytes};
    long result = SYS(ioctl, uffd, UFFDIO_UNREGISTER, &range);
    if (result < 0)
        die("cannot release the staging area", result);
}

void uffd_wake(uintptr_t start, size_t bytes)
{
    struct uffdio_range range = {start, bytes};
    SYS(ioctl, uffd, UFFDIO_WAKE, &range);
}

static long sort_result(long result, int64_t done_bytes)
{
    if (done_bytes > 0)
        return done_bytes / (int64_t)PAGE_BYTES;
    switch (-result) {
    case EEXIST:
    case ENOENT:
        return result;
    case EAGAIN:
    case EINTR:
    case ENOMEM:
    case ESRCH: /* the process is exiting, and this thread with it */
        return -EAGAIN;
    default:
        die("the kernel refused to map a page", result);
    }
}

/* No call may cross the end of a mapping, and we do not know where all of them end. */
static bool try_fewer(long result, size_t *pages)
{
    *pages /= 2;
    return result == -ENOENT && *pages > 0;
}

long uffd_copy(uintptr_t to, const void *from, size_t pages, bool write_protected)
{
    long result;
    do {
        struct uffdio_copy call = {.dst = to,
                                   .src = (uintptr_t)from,
                                   .len = pages * PAGE_BYTES,
                                   .mode = write_protected ? UFFDIO_COPY_MODE_WP : 0};
        result = SYS(ioctl, uffd, UFFDIO_COPY, &call);
        result = sort_result(result, call.copy);
    } while (try_fewer(result, &pages));
    return result;
}

long uffd_zero(uintptr_t to, size_t pages)
{
    long result;
    do {
        struct uffdio_zeropage call = {.range = {to, pages * PAGE_BYTES}};
        result = SYS(ioctl, uffd, UFFDIO_ZEROPAGE, &call);
        result = sort_result(result, call.zeropage);
    } while (try_fewer(result, &pages));
    return result;
}

long uffd_map_frames(uintptr_t to, size_t pages)
{
    long result;
    do {
        struct uffdio_continue call = {.range = {to, pages * PAGE_BYTES},
                                       .mode = UFFDIO_CONTINUE_MODE_WP};
        result = SYS(ioctl, uffd, UFFDIO_CONTINUE, &call);
        result = sort_result(result, call.mapped);
    } while (try_fewer(result, &pages));
    return result;
}

long uffd_poison(uintptr_t address)
{
    struct uffdio_poison call = {.range = {address, PAGE_BYTES}};
    long result = SYS(ioctl, uffd, UFFDIO_POISON, &call);
    return sort_result(result, call.updated);
}

long uffd_write_protect(uintptr_t start, size_t pages, bool on)
{
    struct uffdio_writeprotect call = {.range = {start, pages * PAGE_BYTES},
                                       .mode = on ? UFFDIO_WRITEPROTECT_MODE_WP : 0};
    long result = SYS(ioctl, uffd, UFFDIO_WRITEPROTECT, &call);
    return result == 0 ? 0 : sort_result(result, 0);
}

long uffd_move(uintptr_t to, uintptr_t from, size_t pages)
{
    struct uffdio_move call = {.dst = to,
                               .src = from,
                               .len = pages * PAGE_BYTES,
                               .mode = UFFDIO_MOVE_MODE_ALLOW_SRC_HOLES};
    long result = SYS(ioctl, uffd, UFFDIO_MOVE, &call);
    return call.move > 0 ? call.move / (int64_t)PAGE_BYTES : result;
}

bool uffd_layout_is_changing(void)
{
    /* The kernel looks for a change before it looks at the empty range. */
    struct uffdio_zeropage call = {0};
    return SYS(ioctl, uffd, UFFDIO_ZEROPAGE, &call) == -EAGAIN;
}

bool uffd_spans_mappings(uintptr_t start, size_t pages)
{
    /* The kernel checks that first, and then stops at the first page that is there. */
    struct uffdio_zeropage call = {.range = {start, pages * PAGE_BYTES}};
    return SYS(ioctl, uffd, UFFDIO_ZEROPAGE, &call) == -ENOENT;
}
