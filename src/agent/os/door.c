#include "agent/os/door.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

#include "agent/os/own_memory.h"
#include "base/page.h"
#include "base/syscall.h"
#include "base/userfaultfd.h"

static uintptr_t area;
static long uffd;

static long create(int device)
{
    const int flags = O_CLOEXEC | O_NONBLOCK | UFFD_USER_MODE_ONLY;
    long fd = SYS(userfaultfd, flags);
    if (fd >= 0)
        return fd;
    long own = device < 0 ? SYS(open, USERFAULTFD_DEVICE, O_RDWR | O_CLOEXEC) : -1;
    fd = SYS(ioctl, device < 0 ? own : device, USERFAULTFD_IOC_NEW, flags);
    SYS(close, own);
    return fd;
}

long doors_start(int device)
{
    area = area ? area : (uintptr_t)own_try_allocate(DOORS * PAGE_BYTES);
    uffd = area ? create(device) : -ENOMEM;
    if (uffd < 0)
        return uffd;
    SYS(madvise, area, DOORS * PAGE_BYTES, MADV_DONTDUMP);
    SYS(madvise, area, DOORS * PAGE_BYTES, MADV_DONTNEED_LOCKED);
    struct uffdio_register watch = {{area, DOORS * PAGE_BYTES}, UFFDIO_REGISTER_MODE_MISSING, 0};
    long result = SYS(ioctl, uffd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API});
    result = result < 0 ? result : SYS(ioctl, uffd, UFFDIO_REGISTER, &watch);
    return result < 0 ? result : uffd;
}

void doors_end(void)
{
    struct uffdio_range all = {area, DOORS * PAGE_BYTES};
    SYS(ioctl, uffd, UFFDIO_UNREGISTER, &all);
}

void door_open(size_t door)
{
    struct uffdio_zeropage page = {.range = {area + door * PAGE_BYTES, PAGE_BYTES}};
    if (SYS(ioctl, uffd, UFFDIO_ZEROPAGE, &page) < 0)
        SYS(ioctl, uffd, UFFDIO_WAKE, &page.range); /* it passes, or knocks again */
}

void door_shut(size_t door)
{
    SYS(madvise, area + door * PAGE_BYTES, PAGE_BYTES, MADV_DONTNEED_LOCKED);
}

size_t doors_read_knocks(size_t *doors, size_t room)
{
    struct uffd_msg knocks[16] = {0};
    long length = SYS(read, uffd, knocks, min_u64(room, COUNT_OF(knocks)) * sizeof(*knocks));
    size_t count = length > 0 ? (size_t)length / sizeof(*knocks) : 0;
    for (size_t i = 0; i < count; i++)
        doors[i] = (knocks[i].arg.pagefault.address - area) / PAGE_BYTES;
    return count;
}

void door_pass(size_t door)
{
    (void)*(volatile const char *)(area + door * PAGE_BYTES);
}
