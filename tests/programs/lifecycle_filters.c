/* Seccomp filters that allow only what the program itself goes on to do. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "lifecycle.h"

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_##action)

static const int for_memory[] = {SYS_read,   SYS_write,      SYS_brk,        SYS_mmap,
                                 SYS_munmap, SYS_mremap,     SYS_mprotect,   SYS_getrandom,
                                 SYS_lseek,  SYS_exit_group, SYS_newfstatat, SYS_fstat};
static const int for_processes[] = {
    SYS_clone,  SYS_wait4,     SYS_execve,       SYS_set_robust_list, SYS_set_tid_address,
    SYS_openat, SYS_close,     SYS_access,       SYS_pread64,         SYS_arch_prctl,
    SYS_rseq,   SYS_prlimit64, SYS_rt_sigaction, SYS_rt_sigprocmask};
static const int for_threads[] = {SYS_pause, SYS_futex};

static void install(struct sock_filter *steps, size_t count, unsigned flags)
{
    struct sock_fprog filter = {(unsigned short)count, steps};
    REQUIRE((flags ? syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter)
                   : prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) == 0);
}

static void allow_only(const int *more, size_t more_count, unsigned flags)
{
    struct sock_filter steps[128] = {LOAD(nr)};
    size_t count = 1;
    for (size_t i = 0; i < COUNT_OF(for_memory) + more_count; i++) {
        int number = i < more_count ? more[i] : for_memory[i - more_count];
        steps[count++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1);
        steps[count++] = (struct sock_filter)ANSWER(ALLOW);
    }
    steps[count++] = (struct sock_filter)ANSWER(KILL_PROCESS);
    install(steps, count, flags);
}

static void filter(void)
{
    allow_only(NULL, 0, 0);
}

static void filter_all_threads(void)
{
    allow_only(for_threads, COUNT_OF(for_threads), SECCOMP_FILTER_FLAG_TSYNC);
}

static void filter_for_processes(void)
{
    allow_only(for_processes, COUNT_OF(for_processes), 0);
}

/* The second forbids nothing, but would bring the first to every thread. */
static void filter_twice(void)
{
    allow_only((const int[]){SYS_seccomp}, 1, 0);
    install((struct sock_filter[]){ANSWER(ALLOW)}, 1, SECCOMP_FILTER_FLAG_TSYNC);
}

static _Atomic bool thread_runs;

static void *sleep_for_ever(void *unused)
{
    thread_runs = true;
    pause();
    return unused;
}

static void start_thread(void)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, sleep_for_ever, NULL) == 0);
    while (!thread_runs)
        usleep(1000);
}

/* The pager must not make for the program a call that the program may not. */
static void forbid_executable_memory(void)
{
    struct sock_filter steps[] = {
        LOAD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mprotect, 0, 3),
        LOAD(args[2]),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, PROT_EXEC, 0, 1),
        ANSWER(ERRNO | EACCES),
        ANSWER(ALLOW),
    };
    install(steps, COUNT_OF(steps), 0);
    REQUIRE(mprotect(memory, MIB, PROT_READ | PROT_EXEC) < 0 && errno == EACCES);
}

static void remap(void)
{
    char *block = map_pages(PAGES_PER_MIB);
    fill_pages(block, PAGES_PER_MIB, 7);
    check_and_rewrite();
    block = mremap(block, MIB, 4 * MIB, MREMAP_MAYMOVE);
    REQUIRE(block != MAP_FAILED && mprotect(block, MIB, PROT_READ) == 0);
    expect_pages(block, PAGES_PER_MIB, 7, "after mremap");
    REQUIRE(munmap(block, 4 * MIB) == 0);
}

const struct action filter_actions[] = {
    {"filter", filter},
    {"filter-all-threads", filter_all_threads},
    {"filter-for-processes", filter_for_processes},
    {"filter-twice", filter_twice},
    {"start-thread", start_thread},
    {"forbid-executable-memory", forbid_executable_memory},
    {"remap", remap},
    {0},
};
