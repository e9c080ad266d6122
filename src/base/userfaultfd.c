#include "base/userfaultfd.h"

#include <errno.h>
#include <fcntl.h>

#include "base/syscall.h"

static long create(int lent_device)
{
    const int flags = O_CLOEXEC | O_NONBLOCK;
    long fd = SYS(userfaultfd, flags);
    if (fd < 0 && lent_device >= 0)
        return SYS(ioctl, lent_device, USERFAULTFD_IOC_NEW, flags);
    long device = fd < 0 ? SYS(open, USERFAULTFD_DEVICE, O_RDWR | O_CLOEXEC) : -1;
    if (device >= 0) {
        fd = SYS(ioctl, device, USERFAULTFD_IOC_NEW, flags);
        SYS(close, device);
    }
    return fd;
}

int userfaultfd_open(int device)
{
    long fd = create(device);
    if (fd < 0)
        return (int)fd;
    struct uffdio_api api = {.api = UFFD_API, .features = USERFAULTFD_FEATURES};
    if (SYS(ioctl, fd, UFFDIO_API, &api) == 0)
        return (int)fd;
    SYS(close, fd);
    return -EOPNOTSUPP;
}

const char *userfaultfd_advice(int error)
{
    switch (-error) {
    case EPERM:
    case EACCES:
        return "this user may not use userfaultfd; join the memblade group, or get access to "
               "/dev/userfaultfd (see `memblade doctor`)";
    case ENOSYS:
        return "this kernel has no userfaultfd; boot one built with CONFIG_USERFAULTFD";
    case EOPNOTSUPP:
        return "this kernel's userfaultfd lacks UFFDIO_MOVE; boot Linux 6.8 or later";
    default:
        return "cannot create a userfaultfd; `memblade doctor` may say why";
    }
}
