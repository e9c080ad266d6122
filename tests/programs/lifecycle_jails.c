/* Namespaces, lowered limits, and signals that come during a wait. */
#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lifecycle.h"

#define ALL_NAMESPACES (CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNS | CLONE_NEWNET)
#define EXIT_TERMINATED 42

static void leave_network(void)
{
    REQUIRE(unshare(CLONE_NEWNET) == 0);
}

static void unshare_all(void)
{
    REQUIRE(unshare(ALL_NAMESPACES) == 0);
    REQUIRE(getuid() != 0);
}

static void unshare_pids(void)
{
    REQUIRE(unshare(CLONE_NEWPID) == 0);
}

static void enter_mounts(void)
{
    int fd = open("/proc/self/ns/mnt", O_RDONLY);
    REQUIRE(setns(fd, CLONE_NEWNS) == 0 && setns(fd, 0) == 0);
    close(fd);
}

static void pivot(void)
{
    REQUIRE(unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0);
    REQUIRE(mount("none", "/tmp", "tmpfs", 0, NULL) == 0 && chdir("/tmp") == 0);
    REQUIRE(syscall(SYS_pivot_root, ".", ".") == 0 && umount2(".", MNT_DETACH) == 0);
}

static int be_clone(void *unused)
{
    (void)unused;
    REQUIRE(getpid() == 1);
    go_on();
}

static void clone_into_jail(void)
{
    expect_success(clone(be_clone, (char *)map_unmanaged(MIB) + MIB, ALL_NAMESPACES | SIGCHLD, 0));
    check_and_rewrite();
    exit(0);
}

static int leave_network_and_end(void *unused)
{
    (void)unused;
    _exit(unshare(CLONE_NEWNET) == 0 ? 0 : EXIT_BROKEN);
}

static void unshare_in_vfork(void)
{
    expect_success(clone(leave_network_and_end, (char *)map_unmanaged(MIB) + MIB,
                         CLONE_VM | CLONE_VFORK | SIGCHLD, NULL));
}

/* Forbids reading files, and from Linux 6.12 on, abstract sockets too. */
static void enter_landlock(void)
{
    long version = syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION);
    if (version < 0)
        exit(EXIT_UNSUPPORTED);
    uint64_t rules[] = {LANDLOCK_ACCESS_FS_READ_FILE, 0, version >= 6};
    long fd = syscall(SYS_landlock_create_ruleset, rules, sizeof(rules), 0);
    REQUIRE(syscall(SYS_landlock_restrict_self, fd, 0) == 0);
}

static void limit(int resource, rlim_t most)
{
    REQUIRE(setrlimit(resource, &(struct rlimit){most, most}) == 0);
}

static void no_descriptors(void)
{
    limit(RLIMIT_NOFILE, 0);
}

static void small_files(void)
{
    limit(RLIMIT_FSIZE, MIB);
}

static void no_address_space(void)
{
    limit(RLIMIT_AS, MIB);
}

/* As a user of its own, with room for one more process beside its threads. */
static void one_more_task(void)
{
    struct stat tasks;
    REQUIRE(stat("/proc/self/task", &tasks) == 0 && setuid(1000000 + getpid()) == 0);
    limit(RLIMIT_NPROC, tasks.st_nlink - 2 + 1);
}

static char *twins;

static void make_twins(void)
{
    twins = map_pages(PAGES);
    fill_pages(twins, PAGES / 2, 1);
    fill_pages(twins + PAGES / 2 * PAGE, PAGES / 2, 1);
}

/* Writes cut the shared runs into thousands of mappings. Then it wants nearly all for itself. */
static void take_mappings(void)
{
    char text[32] = "";
    REQUIRE(read(open("/proc/sys/vm/max_map_count", O_RDONLY), text, sizeof(text) - 1) > 0);
    size_t wanted = strtoul(text, NULL, 10) - 500;
    for (size_t page = 0; page < PAGES / 2; page += 2)
        fill_page(twins + page * PAGE, key + page);
    char *room = map_unmanaged(wanted * PAGE);
    for (size_t page = 0; page < wanted; page += 2)
        REQUIRE(mprotect(room + page * PAGE, PAGE, PROT_READ) == 0);
    for (size_t page = 0; page < PAGES / 2; page++)
        expect_pages(twins + page * PAGE, 1, (page % 2 ? 1 : key) + page, "short of mappings");
}

static void exit_terminated(int number)
{
    (void)number;
    _exit(EXIT_TERMINATED);
}

static void exit_on_term(void)
{
    signal(SIGTERM, exit_terminated);
}

static volatile sig_atomic_t is_interrupted;

static void note_interrupt(int number)
{
    is_interrupted = number;
}

/* As interpreters do: the handler sets a flag, which is looked at after the call. */
static void fork_until_interrupted(void)
{
    signal(SIGINT, note_interrupt);
    while (!is_interrupted) {
        pid_t child = fork();
        if (child == 0)
            _exit(0);
        REQUIRE(child > 0 ? waitpid(child, NULL, 0) == child : errno == EAGAIN);
    }
    _exit(EXIT_TERMINATED);
}

static void *touch_fresh_memory(void *unused)
{
    pause_for_test();
    char *fresh = map_pages(64);
    fill_pages(fresh, 64, 1);
    expect_pages(fresh, 64, 1, "beside a fork");
    REQUIRE(write(STDOUT_FILENO, "touched\n", 8) == 8); /* fork holds stdio's locks */
    return unused;
}

static void touch_on_a_thread(void)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, touch_fresh_memory, NULL) == 0);
    pid_t child = fork();
    if (child == 0) {
        check_and_rewrite();
        _exit(0);
    }
    expect_success(child);
    pthread_join(thread, NULL);
}

/* NOLINTBEGIN(bugprone-signal-handler): both are plain system calls */
static void map_in_handler(int number)
{
    (void)number;
    char *page = map_pages(16);
    *page = 1;
    munmap(page, 16 * PAGE);
}
/* NOLINTEND(bugprone-signal-handler) */

static void map_under_signals(void)
{
    signal(SIGALRM, map_in_handler);
    ualarm(2000, 2000);
    for (int i = 0; i < 300; i++) {
        char *block = map_pages(16);
        fill_pages(block, 1, 5);
        expect_pages(block, 1, 5, "between signals");
        REQUIRE(munmap(block, 16 * PAGE) == 0);
    }
    ualarm(0, 0);
}

const struct action jail_actions[] = {
    {"leave-network", leave_network},
    {"unshare-all", unshare_all},
    {"unshare-pids", unshare_pids},
    {"enter-mounts", enter_mounts},
    {"pivot", pivot},
    {"clone-into-jail", clone_into_jail},
    {"unshare-in-vfork", unshare_in_vfork},
    {"landlock", enter_landlock},
    {"no-descriptors", no_descriptors},
    {"small-files", small_files},
    {"no-address-space", no_address_space},
    {"one-more-task", one_more_task},
    {"make-twins", make_twins},
    {"take-mappings", take_mappings},
    {"exit-on-term", exit_on_term},
    {"fork-until-interrupted", fork_until_interrupted},
    {"fork-beside-faults", touch_on_a_thread},
    {"map-under-signals", map_under_signals},
    {0},
};
