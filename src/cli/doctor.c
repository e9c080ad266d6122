#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/units.h"
#include "base/userfaultfd.h"
#include "cli/admin.h"
#include "cli/commands.h"
#include "service/text.h"
#include "proto/control.h"

#define AMPLE_MAP_COUNT 262144

enum verdict {
    FINE,
    WARNING,
    FAILURE
};

/* `fix` is NULL when all is fine. */
PRINTF_LIKE(3)
static enum verdict report(enum verdict verdict, const char *fix, const char *format, ...)
{
    static const char *const words[] = {"ok", "warn", "FAIL"};
    char finding[1200];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(finding, sizeof(finding), format, arguments);
    va_end(arguments);
    text_print_line(stdout, "%-6s%s", words[verdict], finding);
    if (fix)
        text_print_line(stdout, "      fix: %s", fix);
    return verdict;
}

/* A descriptor that can serve the kernel's faults too, or -1. */
static int open_userfaultfd(const char **route)
{
    *route = "the system call";
    int fd = (int)syscall(SYS_userfaultfd, O_CLOEXEC);
    int device = fd < 0 ? open(USERFAULTFD_DEVICE, O_RDWR | O_CLOEXEC) : -1;
    if (device < 0)
        return fd;
    *route = USERFAULTFD_DEVICE;
    fd = ioctl(device, USERFAULTFD_IOC_NEW, O_CLOEXEC);
    close(device);
    return fd;
}

static int read_features(uint64_t *features)
{
    const char *route;
    int fd = open_userfaultfd(&route);
    if (fd < 0) /* anyone may open this kind, which is enough to ask */
        fd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    if (fd < 0)
        return -errno;
    struct uffdio_api api = {.api = UFFD_API};
    int result = ioctl(fd, UFFDIO_API, &api) ? -errno : 0;
    close(fd);
    *features = api.features;
    return result;
}

static enum verdict check_kernel(void)
{
    static const char *const upgrade =
        "boot Linux 6.8 or later; on Debian 12: sudo apt install linux-image-6.12-amd64";
    static const struct {
        uint64_t bits;
        const char *name;
    } needs[] = {
        {UFFD_FEATURE_MOVE, "move pages (UFFDIO_MOVE)"},
        {UFFD_FEATURE_MINOR_SHMEM, "report minor faults on shared memory"},
        {UFFD_FEATURE_WP_HUGETLBFS_SHMEM, "write-protect shared memory"},
        {USERFAULTFD_FEATURES, "do all that the agent needs"},
    };
    struct utsname system;
    uname(&system);
    uint64_t features = 0;
    int error = read_features(&features);
    if (error)
        return report(
            FAILURE,
            "use a kernel with CONFIG_USERFAULTFD; in a container, pass in " USERFAULTFD_DEVICE,
            "kernel: Linux %s refuses userfaultfd: %s", system.release, strerror(-error));
    for (size_t i = 0; i < COUNT_OF(needs); i++)
        if (needs[i].bits & ~features)
            return report(FAILURE, upgrade, "kernel: userfaultfd in Linux %s cannot %s",
                          system.release, needs[i].name);
    return report(FINE, NULL, "kernel: Linux %s can move, share and write-protect pages",
                  system.release);
}

static char *access_fix(void)
{
    struct stat status;
    if (stat(USERFAULTFD_DEVICE, &status))
        return must_format("run as root, or make " USERFAULTFD_DEVICE " available here");
    const struct group *group = getgrgid(status.st_gid);
    if (group && group->gr_gid != 0 && status.st_mode & S_IWGRP)
        return must_format("sudo usermod -aG %s $USER, and log in again", group->gr_name);
    return must_format("install the memblade package and join its group; or, until the next boot: "
                       "sudo chgrp $(id -g) " USERFAULTFD_DEVICE
                       " && sudo chmod 660 " USERFAULTFD_DEVICE);
}

static enum verdict check_access(bool has_host)
{
    const char *route;
    int fd = open_userfaultfd(&route);
    if (fd >= 0) {
        close(fd);
        return report(FINE, NULL, "userfaultfd: open to you through %s", route);
    }
    char *fix = access_fix();
    enum verdict verdict =
        report(has_host ? WARNING : FAILURE, fix, "userfaultfd: you may not use it%s",
               has_host ? ", except through a host that may (run --host)" : "");
    free(fix);
    return verdict;
}

static enum verdict check_map_count(void)
{
    uint64_t limit = file_read_number("/proc/sys/vm/max_map_count", "");
    if (limit >= AMPLE_MAP_COUNT)
        return report(FINE, NULL, "vm.max_map_count: %" PRIu64, limit);
    return report(WARNING, "sudo sysctl vm.max_map_count=1048576",
                  "vm.max_map_count: %" PRIu64 " may leave some pages of large guests unshared",
                  limit);
}

static enum verdict check_state_room(void)
{
    static const char *const fix = "sudo mount -o remount,size=50% /dev/shm; for a container, "
                                   "raise its --shm-size";
    struct statvfs space;
    if (statvfs("/dev/shm", &space) || access("/dev/shm", W_OK))
        return report(FAILURE, "mount a tmpfs there, with mode 1777", "/dev/shm: %s",
                      strerror(errno));
    uint64_t room = space.f_bavail * space.f_frsize;
    bool ample = room >= MIB(512);
    return report(ample ? FINE : WARNING, ample ? NULL : fix,
                  "/dev/shm: %s free for a host's state and its embedded blade",
                  format_size(room).text);
}

static enum verdict check_agent(void)
{
    char *path = companion_path("libmemblade-agent.so");
    enum verdict verdict = path ? report(FINE, NULL, "agent: %s", path)
                                : report(FAILURE, "install memblade again", "agent: missing");
    free(path);
    return verdict;
}

static enum verdict check_host(const struct admin_options *admin, bool *answers)
{
    char error[1024];
    const char *socket = admin_socket(admin);
    if (!admin->host && access(socket, F_OK))
        return FINE;
    json_t *host =
        control_call(socket, json_pack("{ss}", "op", "stat"), ADMIN_PATIENCE, error, sizeof(error));
    *answers = host != NULL;
    enum verdict verdict = host ? report(FINE, NULL, "host: answers on %s", socket)
                                : report(admin->host ? FAILURE : WARNING, NULL, "host: %s", error);
    json_decref(host);
    return verdict;
}

int command_doctor(const struct settings *settings)
{
    text_setup();
    bool has_host = false;
    bool failed = check_kernel() == FAILURE;
    failed |= check_host(&settings->admin, &has_host) == FAILURE;
    failed |= check_access(has_host) == FAILURE;
    failed |= check_map_count() == FAILURE;
    failed |= check_state_room() == FAILURE;
    failed |= check_agent() == FAILURE;
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
