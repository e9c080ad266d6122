/* usage: lifecycle ACTION...
 *
 * Fills 16 MiB. Then it takes each action on the process as a whole, and after each
 * checks and rewrites all of its memory. Whichever process gets to the end prints "survived".
 * If there is an action "fill", those before it are taken while the process is still small.
 */
#include "lifecycle.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define FIRST_FREE_DESCRIPTOR 3
#define NOBODY 65534

char *memory;
uint64_t key = 1;
static char **next_action;

static void fill(void)
{
    memory = map_pages(PAGES);
    fill_pages(memory, PAGES, key);
}

void check_and_rewrite(void)
{
    for (size_t page = 0; memory && page < PAGES; page++) {
        expect_pages(memory + page * PAGE, 1, key + page, next_action[-1]);
        fill_page(memory + page * PAGE, key + PAGES + page);
    }
    key += PAGES;
}

static void announce_survival(void)
{
    expect_pages(memory, PAGES, key, "at the end");
    dprintf(STDOUT_FILENO, "survived\n");
}

static size_t list_numbers(const char *folder, int *numbers, size_t room)
{
    DIR *directory = opendir(folder);
    size_t count = 0;
    REQUIRE(directory);
    for (const struct dirent *entry; count < room && (entry = readdir(directory));)
        if (entry->d_name[0] != '.')
            numbers[count++] = (int)parse_number(entry->d_name);
    closedir(directory);
    return count;
}

static void close_each(void)
{
    int open_ones[256];
    for (size_t i = list_numbers("/proc/self/fd", open_ones, COUNT_OF(open_ones)); i-- > 0;)
        if (open_ones[i] >= FIRST_FREE_DESCRIPTOR)
            close(open_ones[i]);
}

static void replace_each(void)
{
    int open_ones[256];
    for (size_t i = list_numbers("/proc/self/fd", open_ones, COUNT_OF(open_ones)); i-- > 0;)
        if (open_ones[i] >= FIRST_FREE_DESCRIPTOR)
            REQUIRE(dup2(STDIN_FILENO, open_ones[i]) == open_ones[i]);
}

static void close_by_range(void)
{
    int own = open("/dev/null", O_RDONLY);
    REQUIRE(close_range(FIRST_FREE_DESCRIPTOR, ~0U, 0) == 0);
    REQUIRE(fcntl(own, F_GETFD) < 0);
}

static void close_from(void)
{
    closefrom(FIRST_FREE_DESCRIPTOR);
}

static void close_by_syscall(void)
{
    REQUIRE(syscall(SYS_close_range, FIRST_FREE_DESCRIPTOR, ~0U, 0) == 0);
}

static void close_inline(void)
{
    REQUIRE(call_inline(SYS_close_range, FIRST_FREE_DESCRIPTOR, ~0U) == 0);
}

/* Programs count on the lowest free descriptor, and on a pipe ending when they close it. */
static void own_descriptors(void)
{
    int ends[2];
    char byte;
    REQUIRE(pipe(ends) == 0 && ends[0] == FIRST_FREE_DESCRIPTOR && ends[1] == ends[0] + 1);
    pid_t child = fork();
    close(ends[1]);
    REQUIRE(read(ends[0], &byte, 1) == 0);
    if (child == 0)
        _exit(0);
    close(ends[0]);
    expect_success(child);
}

static void few_descriptors(void)
{
    REQUIRE(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
}

static void daemonize(void)
{
    REQUIRE(daemon(0, 1) == 0);
}

/* The child goes on with the actions, and the parent checks its own memory afterwards. */
static void fork_and_wait(void)
{
    pid_t child = fork();
    if (child == 0)
        return;
    expect_success(child);
    check_and_rewrite();
    exit(0);
}

/* A child that memblade has not heard of may crash, but may not read a wrong byte. */
static void fork_inline(void)
{
    int status;
    pid_t child = (pid_t)call_inline(SYS_fork, 0, 0);
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        check_and_rewrite();
        _exit(0);
    }
    REQUIRE(waitpid(child, &status, 0) == child);
    REQUIRE(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV));
}

static atomic_bool forking;

static void *map_and_unmap(void *unused)
{
    char *start = (char *)0x100000000000;
    while (forking) {
        REQUIRE(call_mmap(VIA_LIBC, start, MIB, PROT_READ | PROT_WRITE, MAP_FIXED) == start);
        usleep(500);
        REQUIRE(call_munmap(VIA_INLINE, start, MIB) == 0);
    }
    return unused;
}

/* Some children get one mapping fewer than the pager knew of when the fork began. */
static void fork_while_unmapping(void)
{
    pthread_t thread;
    forking = true;
    REQUIRE(pthread_create(&thread, NULL, map_and_unmap, NULL) == 0);
    for (size_t page = 0; page < 40; page++) {
        pid_t child = fork();
        if (child == 0) {
            expect_pages(memory + page * PAGE, 1, key + page, "in a child");
            _exit(0);
        }
        expect_success(child);
    }
    forking = false;
    pthread_join(thread, NULL);
}

/* Three children hold their snapshots without touching them, until the test has looked. */
static void fork_and_hold(void)
{
    int gate[2];
    pid_t children[3];
    char byte;
    REQUIRE(pipe(gate) == 0);
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        if ((children[i] = fork()) != 0)
            continue;
        close(gate[1]);
        REQUIRE(read(gate[0], &byte, 1) == 0);
        check_and_rewrite();
        _exit(0);
    }
    pause_for_test();
    close(gate[1]);
    for (size_t i = 0; i < COUNT_OF(children); i++)
        expect_success(children[i]);
}

static void drop_privileges(void)
{
    REQUIRE(setgroups(0, NULL) == 0 && setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
}

static void change_root(void)
{
    REQUIRE(chroot(".") == 0);
}

static void exec_self(void)
{
    next_action[-1] = program_invocation_name;
    execv(program_invocation_name, next_action - 1);
    die("exec");
}

static void exec_descriptor_without_environment(void)
{
    next_action[-1] = program_invocation_name;
    fexecve(open(program_invocation_name, O_PATH | O_CLOEXEC), next_action - 1, (char *[]){NULL});
    die("exec");
}

static void exec_without_environment(void)
{
    next_action[-1] = program_invocation_name;
    execve(program_invocation_name, next_action - 1, (char *[]){NULL});
    die("exec");
}

static void fail_to_exec(void)
{
    REQUIRE(execl("/nonexistent", "nonexistent", NULL) < 0 && errno == ENOENT);
}

static void lock_everything(void)
{
    REQUIRE(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
}

static void unlock_everything(void)
{
    REQUIRE(munlockall() == 0);
}

/* A thread of memblade's that did not block a signal would get it instead. */
static void take_every_signal(void)
{
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &before);
    for (int number = 1; number <= SIGRTMAX; number++) {
        if (number == SIGKILL || number == SIGSTOP || (number > SIGSYS && number < SIGRTMIN))
            continue;
        REQUIRE(kill(getpid(), number) == 0);
        expect_pages(memory + number * 32 * PAGE, 32, key + number * 32, "with a signal pending");
        REQUIRE(sigtimedwait(&all, NULL, &(struct timespec){0}) == number);
    }
    sigprocmask(SIG_SETMASK, &before, NULL);
}

static void expect_no_children(void)
{
    REQUIRE(waitpid(-1, NULL, WNOHANG) < 0 && errno == ECHILD);
}

static void *outlive_main(void *main_thread)
{
    pthread_join((pthread_t)main_thread, NULL);
    check_and_rewrite();
    announce_survival();
    return NULL;
}

/* The process must end with its last thread, although nothing calls exit. */
static void leave_main_thread(void)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, outlive_main, (void *)pthread_self()) == 0);
    pthread_exit(NULL);
}

static void exit_only_thread(void)
{
    announce_survival();
    syscall(SYS_exit, 0);
}

static const struct action actions[] = {
    {"fill", fill},
    {"exec-descriptor", exec_descriptor_without_environment},
    {"pause", pause_for_test},
    {"close-each", close_each},
    {"replace-each", replace_each},
    {"close-range", close_by_range},
    {"close-from", close_from},
    {"close-by-syscall", close_by_syscall},
    {"close-inline", close_inline},
    {"own-descriptors", own_descriptors},
    {"few-descriptors", few_descriptors},
    {"daemonize", daemonize},
    {"fork", fork_and_wait},
    {"fork-inline", fork_inline},
    {"fork-while-unmapping", fork_while_unmapping},
    {"fork-and-hold", fork_and_hold},
    {"drop-privileges", drop_privileges},
    {"chroot", change_root},
    {"exec", exec_self},
    {"exec-without-environment", exec_without_environment},
    {"fail-to-exec", fail_to_exec},
    {"lock-everything", lock_everything},
    {"unlock-everything", unlock_everything},
    {"take-every-signal", take_every_signal},
    {"no-children", expect_no_children},
    {"leave-main-thread", leave_main_thread},
    {"exit-only-thread", exit_only_thread},
    {0},
};

static void take_action(const char *name)
{
    const struct action *lists[] = {actions, jail_actions, filter_actions, watch_actions};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        for (const struct action *action = lists[i]; action->name; action++) {
            if (strcmp(name, action->name) == 0) {
                action->run();
                return;
            }
        }
    }
    die("unknown action: %s", name);
}

void go_on(void)
{
    while (*next_action) {
        take_action(*next_action++);
        if (strcmp(next_action[-1], "pause") != 0)
            check_and_rewrite();
    }
    announce_survival();
    exit(0);
}

int main(int argc, char **argv)
{
    bool fills_later = false;
    for (int i = 1; i < argc; i++)
        fills_later |= strcmp(argv[i], "fill") == 0;
    exit_on_sigbus();
    if (!fills_later)
        fill();
    next_action = argv + 1;
    go_on();
}
