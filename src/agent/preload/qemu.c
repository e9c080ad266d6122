/* QEMU maps each block of RAM with MAP_FIXED into a reservation: first the backends and the main
 * RAM, and then the machine's ROMs, which alone have odd sizes. So the first ROM is when to judge
 * it. */
#include "agent/preload/qemu.h"

#include <limits.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "agent/core/guest.h"
#include "agent/os/say.h"
#include "agent/pager/errands.h"
#include "agent/pager/keep.h"
#include "agent/preload/exec.h"
#include "agent/preload/qemu_options.h"
#include "base/syscall.h"

#define SMALLEST_MAIN_RAM MIB(8)

#define OR_SWAP_DISK                                                                               \
    "; or give the VM a swap disk on the blade: see 'Swap disk' in memblade-export(1)"
#define OR_HOST_SWAP "; or swap it to the blade: see 'Host swap' in memblade-export(1)"

#define VFIO_MAP_DMA _IO(';', 113)
#define IOMMUFD_MAP _IO(';', 0x85)
#define VDPA_GET_RANGE _IOR(0xAF, 0x78, uint64_t[2])
#define KVM_PIN_ENCRYPTED _IOR(0xAE, 0xbb, uint64_t[2])
#define KVM_CREATE_GUEST_MEMORY _IOWR(0xAE, 0xd4, uint64_t[8])

struct misfit {
    const char *reason;
    const char *remedy;
};

static const struct misfit shared = {
    "its RAM has share=on, as memory-backend-memfd and vhost-user imply",
    "; use memory-backend-ram without share=on" OR_HOST_SWAP};
static const struct misfit on_hugetlbfs = {"its RAM is on hugetlbfs",
                                           "; use plain -m or memory-backend-ram" OR_SWAP_DISK};
static const struct misfit in_a_file = {
    "its RAM is in a file, as with -mem-path, memory-backend-file or memory-backend-memfd",
    "; use plain -m or memory-backend-ram" OR_HOST_SWAP};
static const struct misfit locked = {"mem-lock keeps all its RAM local",
                                     "; remove it" OR_SWAP_DISK};
static const struct misfit confidential = {"its RAM is encrypted or hidden from the host",
                                           "; run it without memblade" OR_SWAP_DISK};
static const struct misfit pinned[] = {
    [PINNED_BY_VFIO] = {"a VFIO device pins all its RAM", "; remove the device" OR_SWAP_DISK},
    [PINNED_BY_VDPA] = {"a vDPA device pins all its RAM", "; remove the device" OR_SWAP_DISK},
};

static struct {
    uint64_t main_bytes;
    uint64_t managed_bytes, other_bytes, largest_other;
    const struct misfit *misfit; /* of that largest block */
    bool is_judged, is_pinned;
} vm;

static bool is_qemu_name(const char *name)
{
    return strncmp(name, "qemu-system", strlen("qemu-system")) == 0 ||
           strcmp(name, "qemu-kvm") == 0 || strcmp(name, "kvm") == 0;
}

bool qemu_is_this_program(const char *program_name)
{
    char path[PATH_MAX] = "";
    bool known = SYS(readlink, "/proc/self/exe", path, sizeof(path) - 1) > 0;
    return is_qemu_name(known ? base_name(path) : program_name);
}

static _Noreturn void refuse(const char *reason, const char *remedy)
{
    SAY("error: cannot manage this VM: ", reason, remedy);
    for (;;)
        SYS(exit_group, EXIT_MEMBLADE);
}

void qemu_refuse(const char *reason)
{
    refuse(reason, "");
}

void qemu_start(int count, char **arguments)
{
    struct qemu_options options = {0};
    qemu_read_options(count, arguments, &options);
    if (options.name[0])
        memcpy(guest.name, options.name, NAME_ROOM);
    if (options.pinning)
        refuse(pinned[options.pinning].reason, pinned[options.pinning].remedy);
    guest.keeps_private = options.forbids_merging;
    vm.main_bytes = options.ram_bytes ? options.ram_bytes : SMALLEST_MAIN_RAM;
}

void qemu_warn_of_local_ram(const char *reason)
{
    static const char *said;
    if (reason != said)
        SAY("warning: ", guest.name, " keeps some memory local: ", reason);
    said = reason;
}

/* NULL for a device's memory, which is no RAM. */
static const struct misfit *misfit_of(long flags, long fd)
{
    struct statfs file_system = {0};
    struct stat status = {.st_mode = S_IFREG};
    if (!(flags & MAP_ANONYMOUS)) {
        SYS(fstatfs, fd, &file_system);
        SYS(fstat, fd, &status);
    }
    if (file_system.f_type == HUGETLBFS_MAGIC || (flags & MAP_HUGETLB))
        return &on_hugetlbfs;
    if (file_system.f_type == ANON_INODE_FS_MAGIC)
        return NULL;
    return (flags & MAP_TYPE) != MAP_PRIVATE ? &shared : &in_a_file;
}

static void judge(void)
{
    vm.is_judged = true;
    if (vm.other_bytes >= vm.main_bytes && vm.managed_bytes < vm.main_bytes)
        refuse(vm.misfit->reason, vm.misfit->remedy);
    if (vm.largest_other >= SMALLEST_MAIN_RAM)
        qemu_warn_of_local_ram(vm.misfit->reason);
}

static void note_other_block(uintptr_t start, uint64_t bytes, const struct misfit *misfit)
{
    errand_run(keep_count_unmanaged,
               ARGUMENTS((long)start, (long)(start + bytes), (long)misfit->reason));
    vm.other_bytes += bytes;
    if (bytes > vm.largest_other) {
        vm.largest_other = bytes;
        vm.misfit = misfit;
    }
    if (vm.is_judged && bytes >= SMALLEST_MAIN_RAM)
        qemu_warn_of_local_ram(misfit->reason);
}

void qemu_check_mapping(const struct call *call, long result)
{
    const long *a = call->arguments;
    uint64_t bytes = (uint64_t)a[1];
    if (!(a[3] & MAP_FIXED) || !(a[2] & PROT_READ) || (a[2] & PROT_EXEC))
        return;
    if (!vm.is_judged && bytes < SMALLEST_MAIN_RAM && bytes % MIB(1) != 0 &&
        vm.managed_bytes + vm.other_bytes >= vm.main_bytes)
        judge();
    if ((a[3] & MAP_TYPE) == MAP_PRIVATE && (a[3] & MAP_ANONYMOUS) && !(a[3] & MAP_HUGETLB)) {
        vm.managed_bytes += sys_failed(result) ? 0 : bytes;
        return;
    }
    const struct misfit *misfit = misfit_of(a[3], a[4]);
    if (misfit && !sys_failed(result))
        note_other_block((uintptr_t)result, bytes, misfit);
    /* QEMU would ask for huge pages, only to be refused once it has them. */
    if (misfit == &on_hugetlbfs && sys_failed(result) && !vm.is_judged && bytes >= vm.main_bytes &&
        vm.managed_bytes < vm.main_bytes)
        refuse(misfit->reason, misfit->remedy);
}

void qemu_refuse_lock(void)
{
    refuse(locked.reason, locked.remedy);
}

void qemu_check_ioctl(uint32_t request)
{
    const struct misfit *misfit = NULL;
    if (request == VFIO_MAP_DMA || request == IOMMUFD_MAP)
        misfit = &pinned[PINNED_BY_VFIO];
    else if (request == VDPA_GET_RANGE)
        misfit = &pinned[PINNED_BY_VDPA];
    else if (request == KVM_PIN_ENCRYPTED || request == KVM_CREATE_GUEST_MEMORY)
        misfit = &confidential;
    if (!misfit || vm.is_pinned)
        return;
    if (!vm.is_judged)
        refuse(misfit->reason, misfit->remedy);
    /* The device may have been plugged into a running VM. */
    vm.is_pinned = true;
    qemu_warn_of_local_ram(misfit->reason);
    errand_run(keep_give_back, ARGUMENTS(0, ADDRESS_LIMIT, (long)misfit->reason));
}
