/* Swap that ends in this machine's own RAM can deadlock the kernel, if what holds the swapped pages
 * is itself swapped out. So the file is on a `noswap` tmpfs and is allocated beforehand, nbdkit
 * locks its memory, and both NBD programs run outside the limited cgroup, in one that may not swap.
 * The watchdog turns swap off before it ends them. The loop device goes with its last user.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/swap.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "base/units.h"
#include "harness/daemon.h"
#include "harness/undo.h"
#include "peers/kernel.h"
#include "peers/peers.h"

#define SECTOR_BYTES 512

static void unmount(const char *folder, const char *unused)
{
    (void)unused;
    umount2(folder, MNT_DETACH);
}

static void turn_off(const char *device, const char *unused)
{
    (void)unused;
    if (swapoff(device) && errno != EINVAL && errno != ENXIO)
        log_error("cannot turn off swap: %s; run `swapoff %s`", strerror(errno), device);
}

static int open_ram_file(struct peer_swap *swap, const char *folder, uint64_t bytes)
{
    char options[64];
    snprintf(options, sizeof(options), "noswap,mode=0700,size=%" PRIu64, bytes + MIB(1));
    swap->mount_change = undo_push(unmount, folder, "");
    if (mount("memblade-bench", folder, "tmpfs", MS_NODEV | MS_NOEXEC | MS_NOSUID, options))
        log_fatal("cannot mount a tmpfs with noswap, which needs Linux 6.4: %s", strerror(errno));
    int fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0 || fallocate(fd, 0, 0, (off_t)bytes))
        log_fatal("cannot set %s aside for swap: %s", format_size(bytes).text, strerror(errno));
    return fd;
}

/* Both programs write a pid file once they are ready. */
static struct child *start_nbd_program(const char *name, struct args *args, const char *cgroup,
                                       char *pid_file)
{
    struct child *child = child_start(args, &(struct child_options){.cgroup = cgroup});
    uint64_t deadline = now_ns() + SECONDS(120);
    while (access(pid_file, F_OK)) {
        if (child_wait(child, MILLISECONDS(20)) >= 0 || now_ns() > deadline)
            log_fatal("%s did not start", name);
    }
    free(pid_file);
    return child;
}

static struct child *start_nbdkit(const char *cgroup, unsigned port, uint64_t bytes)
{
    struct args args = {0};
    char *pid_file = scratch_path("pid");
    /* nbdkit ends when its parent does, and must outlast a benchmark that is killed. */
    args_add_words(&args, "sh -c");
    args_add(&args, "\"$0\" \"$@\"; exit");
    args_add_words(&args, "nbdkit --foreground --swap --ipaddr 127.0.0.1 --port %u", port);
    args_add(&args, "--pidfile=%s", pid_file);
    args_add_words(&args, "memory size=%" PRIu64 " allocator=malloc,mlock=true", bytes);
    return start_nbd_program("nbdkit", &args, cgroup, pid_file);
}

static struct child *start_nbdfuse(const char *cgroup, unsigned port, const char *folder)
{
    struct args args = {0};
    char *pid_file = scratch_path("pid");
    args_add(&args, "nbdfuse");
    args_add(&args, "--pidfile=%s", pid_file);
    args_add(&args, "%s", folder);
    args_add(&args, "nbd://127.0.0.1:%u", port);
    return start_nbd_program("nbdfuse", &args, cgroup, pid_file);
}

static int open_nbd_file(struct peer_swap *swap, const char *folder, uint64_t bytes)
{
    unsigned port = free_port();
    char *cgroup = cgroup_create_unswappable(&swap->server_cgroup_change);
    swap->nbd_server = start_nbdkit(cgroup, port, bytes);
    swap->mount_change = undo_push(unmount, folder, "");
    swap->nbd_client = start_nbdfuse(cgroup, port, folder);
    char *path = must_format("%s/nbd", folder);
    int fd = open(path, O_RDWR | O_DIRECT | O_CLOEXEC);
    if (fd < 0)
        log_fatal("cannot open %s: %s", path, strerror(errno));
    free(path);
    free(cgroup);
    return fd;
}

/* Returns the open device. */
static int attach_loop(struct peer_swap *swap, int file, bool direct)
{
    struct loop_config config = {.fd = (uint32_t)file, .block_size = PAGE_BYTES};
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR | (direct ? LO_FLAGS_DIRECT_IO : 0);
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    char path[32];
    swap->loop_number = ioctl(control, LOOP_CTL_GET_FREE);
    snprintf(path, sizeof(path), "/dev/loop%d", swap->loop_number);
    int device = open(path, O_RDWR | O_CLOEXEC);
    if (device < 0 || ioctl(device, LOOP_CONFIGURE, &config) ||
        ioctl(device, LOOP_GET_STATUS64, &config.info))
        log_fatal("cannot set up a loop device: %s", strerror(errno));
    /* Otherwise the page cache would serve the reads, and NBD would not be measured. */
    if (direct && !(config.info.lo_flags & LO_FLAGS_DIRECT_IO))
        log_fatal("this kernel refuses direct I/O from a loop device to FUSE");
    close(control);
    return device;
}

static void turn_on(struct peer_swap *swap)
{
    struct args args = {0};
    char *device = must_format("/dev/loop%d", swap->loop_number);
    args_add_words(&args, "mkswap --quiet %s", device);
    child_run(&args);
    swap->swap_change = undo_push(turn_off, device, "");
    if (swapon(device, SWAP_FLAG_PREFER | SWAP_FLAG_PRIO_MASK))
        log_fatal("cannot swap to %s: %s", device, strerror(errno));
    free(device);
}

struct peer_swap *peer_swap_start(enum peer kind, uint64_t swap_bytes, uint64_t local_bytes)
{
    peer_require(kind);
    swap_bytes = (swap_bytes + MIB(1)) & ~(MIB(1) - 1);
    if (swap_bytes + local_bytes + GIB(1) > KIB(file_read_number("/proc/meminfo", "MemAvailable:")))
        log_fatal("too little memory is available for %s of swap in RAM; choose a smaller size",
                  format_size(swap_bytes).text);
    struct peer_swap *swap = must_allocate(1, sizeof(*swap));
    /* A cgroup is charged for page tables, stacks and libraries, and a host's budget is not. */
    uint64_t allowance = swap_bytes / 1024 + MIB(2);
    swap->cgroup = cgroup_create_limited(local_bytes + allowance, &swap->cgroup_change);

    char *folder = scratch_path("swap");
    if (mkdir(folder, 0700))
        log_fatal("cannot make %s: %s", folder, strerror(errno));
    int file = kind == PEER_SWAP_NBD ? open_nbd_file(swap, folder, swap_bytes)
                                     : open_ram_file(swap, folder, swap_bytes);
    int device = attach_loop(swap, file, kind == PEER_SWAP_NBD);
    turn_on(swap);
    close(device);
    close(file);
    free(folder);
    return swap;
}

static uint64_t device_pages(const struct peer_swap *swap, int field)
{
    char path[64], text[512] = "";
    snprintf(path, sizeof(path), "/sys/block/loop%d/stat", swap->loop_number);
    file_read_text(path, text, sizeof(text));
    uint64_t sectors = 0;
    for (char *next = text; field > 0; field--)
        sectors = strtoull(next, &next, 10);
    return sectors * SECTOR_BYTES / PAGE_BYTES;
}

uint64_t peer_swap_reads(const struct peer_swap *swap)
{
    return device_pages(swap, 3);
}

uint64_t peer_swap_writes(const struct peer_swap *swap)
{
    return device_pages(swap, 7);
}

uint64_t peer_swap_local_bytes(const struct peer_swap *swap)
{
    return cgroup_used_bytes(swap->cgroup);
}

void peer_swap_stop(struct peer_swap *swap)
{
    if (!swap)
        return;
    undo_now(swap->swap_change);
    child_stop(swap->nbd_client);
    undo_now(swap->mount_change);
    child_stop(swap->nbd_server);
    undo_now(swap->server_cgroup_change);
    undo_now(swap->cgroup_change);
    free(swap->cgroup);
    free(swap);
}
