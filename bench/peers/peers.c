#include "peers/peers.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "harness/child.h"
#include "peers/kernel.h"

int setting_write(const char *folder, const char *name, const char *value)
{
    char *path = must_format("%s/%s", folder, name);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    int error = fd < 0 || write(fd, value, strlen(value)) < 0 ? -errno : 0;
    if (fd >= 0)
        close(fd);
    free(path);
    return error;
}

void setting_must_write(const char *folder, const char *name, const char *value)
{
    int error = setting_write(folder, name, value);
    if (error)
        log_fatal("cannot set %s/%s to %s: %s", folder, name, value, strerror(-error));
}

uint64_t setting_read(const char *folder, const char *name, const char *key)
{
    char *path = must_format("%s/%s", folder, name);
    uint64_t number = file_read_number(path, key);
    free(path);
    return number;
}

/* Two benchmarks would use each other's swap, and restore each other's settings. */
static void lock_machine(void)
{
    static int lock = -1;
    if (lock >= 0)
        return;
    lock = open("/sys/kernel/mm", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (lock < 0)
        log_fatal("--peers needs /sys; mount it");
    if (flock(lock, LOCK_EX | LOCK_NB))
        log_fatal("another benchmark is running with --peers; wait until it ends");
}

static void require_file(const char *path, const char *feature)
{
    if (access(path, W_OK))
        log_fatal("--peers needs %s, but %s: %s", feature, path, strerror(errno));
}

static void require_program(const char *name, const char *package)
{
    if (!program_exists(name))
        log_fatal("--peers needs %s in PATH; install the package %s", name, package);
}

void peer_require(enum peer peer)
{
    if (geteuid() != 0)
        log_fatal("--peers turns on swap or KSM, so it needs root");
    lock_machine();
    if (peer == PEER_KSM) {
        require_file("/sys/kernel/mm/ksm/run", "a kernel with KSM");
        return;
    }
    char zswap[8] = "";
    file_read_text("/sys/module/zswap/parameters/enabled", zswap, sizeof(zswap));
    if (zswap[0] == 'Y')
        log_fatal("zswap would keep pages from the swap device; write 0 to "
                  "/sys/module/zswap/parameters/enabled before using --peers");
    require_file("/dev/loop-control", "loop devices");
    require_program("mkswap", "util-linux");
    if (peer == PEER_SWAP_NBD) {
        require_file("/dev/fuse", "FUSE");
        require_program("nbdkit", "nbdkit");
        require_program("nbdfuse", "libnbd-bin");
    }
}
