#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <inttypes.h>
#include <linux/mempolicy.h>
#include <pwd.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "base/paths.h"
#include "base/priority.h"
#include "base/units.h"
#include "base/userfaultfd.h"
#include "cli/admin.h"
#include "cli/commands.h"
#include "proto/control.h"
#include "service/text.h"

#define AMPLE_MAP_COUNT 262144
#define HUGE_BYTES MIB(2)
#define ADVICE_COLLAPSE 25 /* older C libraries lack its name */
#define FIRST_LOGIN_UID 1000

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

/* Tries the agent's two ways to see that the kernel refers to a page, on one that a pipe holds. */
static void try_reference_checks(char *area, int pipe, bool *collapse_sees, bool *migration_sees)
{
    madvise(area, HUGE_BYTES, MADV_NOHUGEPAGE);
    memset(area, 1, HUGE_BYTES);
    if (vmsplice(pipe, &(struct iovec){area + PAGE_BYTES, 1}, 1, 0) != 1)
        return;
    madvise(area, HUGE_BYTES, MADV_HUGEPAGE);
    *collapse_sees = madvise(area, HUGE_BYTES, ADVICE_COLLAPSE) != 0 && errno == EAGAIN;
    *migration_sees = syscall(SYS_mbind, area, HUGE_BYTES, MPOL_LOCAL, NULL, 0,
                              MPOL_MF_MOVE | MPOL_MF_STRICT) != 0 &&
                      errno == EIO;
}

static enum verdict check_references(void)
{
    static const char *const fix = "use a kernel with CONFIG_TRANSPARENT_HUGEPAGE, and do not "
                                   "disable huge pages with prctl(PR_SET_THP_DISABLE)";
    bool collapse_sees = false, migration_sees = false;
    int ends[2];
    char *room =
        mmap(NULL, 2 * HUGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED || pipe(ends) != 0)
        return report(WARNING, NULL, "page references: cannot be tried: %s", strerror(errno));
    try_reference_checks(room + -(uintptr_t)room % HUGE_BYTES, ends[1], &collapse_sees,
                         &migration_sees);
    close(ends[0]);
    close(ends[1]);
    munmap(room, 2 * HUGE_BYTES);
    if (collapse_sees)
        return report(FINE, NULL, "page references: MADV_COLLAPSE shows which pages are under I/O");
    if (migration_sees)
        return report(WARNING, fix,
                      "page references: MADV_COLLAPSE does not work, so eviction uses mbind, which "
                      "is slower");
    return report(
        FAILURE, fix,
        "page references: neither MADV_COLLAPSE nor mbind works, so no page can be evicted");
}

/* `state` is the host's, or NULL to try it here. */
static void check_priority(const char *state)
{
    bool is_allowed = state ? strcmp(state, "denied") != 0 : priority_is_allowed();
    if (state && strcmp(state, "off") == 0)
        report(FINE, NULL, "priority: turned off by the host's --no-priority");
    else if (is_allowed)
        report(FINE, NULL, "priority: %s raise pagers, so faults need not wait for a busy CPU",
               state ? "the host may" : "you may");
    else
        report(WARNING,
               "give the host CAP_SYS_NICE, without nice or RestrictRealtime=; for guests of its "
               "own user `ulimit -r 2` is enough",
               "priority: %s not raise pagers, so with every core busy a fault can wait for "
               "milliseconds",
               state ? "the host may" : "you may");
}

/* logind deletes a login user's files in /dev/shm at logout, unless the user lingers. */
static void check_logout(void)
{
    const struct passwd *user = getpwuid(geteuid());
    if (!user || user->pw_uid < FIRST_LOGIN_UID || access("/run/systemd/users", F_OK) != 0)
        return;
    char *path = must_format("/var/lib/systemd/linger/%s", user->pw_name);
    if (access(path, F_OK) != 0)
        report(WARNING, "loginctl enable-linger",
               "logout: logind may delete your hosts' state folders; a running host restores "
               "its own, but one that is down then loses its guests' pages");
    free(path);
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

static enum verdict check_host(const struct admin_options *admin, json_t **stats)
{
    char error[1024];
    const char *socket = admin_socket(admin);
    if (!admin->host && access(socket, F_OK))
        return FINE;
    json_t *host =
        control_call(socket, json_pack("{ss}", "op", "stat"), ADMIN_PATIENCE, error, sizeof(error));
    *stats = host;
    return host ? report(FINE, NULL, "host: answers on %s", socket)
                : report(admin->host ? FAILURE : WARNING, NULL, "host: %s", error);
}

int command_doctor(const struct settings *settings)
{
    text_setup();
    json_t *host = NULL;
    bool failed = check_kernel() == FAILURE;
    failed |= check_references() == FAILURE;
    failed |= check_host(&settings->admin, &host) == FAILURE;
    failed |= check_access(host != NULL) == FAILURE;
    failed |= check_map_count() == FAILURE;
    failed |= check_state_room() == FAILURE;
    failed |= check_agent() == FAILURE;
    check_priority(json_string_value(json_object_get(host, "priority")));
    check_logout();
    json_decref(host);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
