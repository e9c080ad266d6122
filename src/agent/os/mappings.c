#include "agent/os/mappings.h"

#include <sys/uio.h>

#include "base/syscall.h"

long os_map(uintptr_t hint, size_t bytes, int protection, int flags, int fd, uint64_t offset)
{
    return SYS(mmap, hint, bytes, protection, flags, fd, offset);
}

long os_unmap(uintptr_t start, size_t bytes)
{
    return SYS(munmap, start, bytes);
}

long os_advise(uintptr_t start, size_t bytes, int advice)
{
    return SYS(madvise, start, bytes, advice);
}

long os_lock_on_fault(uintptr_t start, size_t bytes)
{
    return SYS(mlock2, start, bytes, MLOCK_ONFAULT);
}

long os_unlock(uintptr_t start, size_t bytes)
{
    return SYS(munlock, start, bytes);
}

long os_find_resident(uintptr_t start, size_t bytes, unsigned char *resident)
{
    return SYS(mincore, start, bytes, resident);
}

long os_read_memory(void *to, uintptr_t from, size_t bytes)
{
    struct iovec target = {to, bytes}, source = {(void *)from, bytes};
    return SYS(process_vm_readv, SYS(gettid, 0), &target, 1, &source, 1, 0);
}
