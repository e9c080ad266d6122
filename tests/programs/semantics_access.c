/* Cases in which the kernel, a device, a signal handler or another process uses the pages. */
#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/futex.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>

#include "semantics.h"

#define HALF (REGION_PAGES / 2)
#define HALF_BYTES ((ssize_t)(HALF * PAGE))

/* Several cases have the kernel copy the first half of the region over the second. */
static void expect_first_half_twice(const struct region *region)
{
    expect_kept(region, 0, HALF);
    expect_pages(page_at(region, HALF), HALF, region->key, region->name);
}

static void copy_through(const struct region *region, int file)
{
    REQUIRE(pwrite(file, region->start, HALF_BYTES, 0) == HALF_BYTES);
    REQUIRE(pread(file, page_at(region, HALF), HALF_BYTES, 0) == HALF_BYTES);
    close(file);
    press();
    expect_first_half_twice(region);
}

static void file_io(const struct region *region)
{
    copy_through(region, memfd_create("file", 0));
}

static void direct_io(const struct region *region)
{
    int file = open("/var/tmp", O_TMPFILE | O_RDWR | O_DIRECT, 0600);
    if (file < 0)
        perror("skipped: no O_DIRECT in /var/tmp");
    else
        copy_through(region, file);
}

static void socket_io(const struct region *region)
{
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    for (size_t page = 0; page < HALF; page += 2) {
        REQUIRE(send(ends[0], page_at(region, page), 2 * PAGE, 0) == 2 * PAGE);
        REQUIRE(recv(ends[1], page_at(region, HALF + page), 2 * PAGE, 0) == 2 * PAGE);
    }
    close(ends[0]);
    close(ends[1]);
    expect_first_half_twice(region);
}

static void complete_one(struct io_uring *ring)
{
    struct io_uring_cqe *completion;
    REQUIRE(io_uring_submit(ring) == 1 && io_uring_wait_cqe(ring, &completion) == 0);
    REQUIRE(completion->res == HALF_BYTES);
    io_uring_cqe_seen(ring, completion);
}

/* The ring uses the physical pages that it pinned, so they must remain the program's. */
static void registered_buffers(const struct region *region)
{
    struct io_uring ring;
    if (io_uring_queue_init(2, &ring, 0) < 0) {
        dprintf(STDERR_FILENO, "skipped: no io_uring\n");
        return;
    }
    struct iovec buffer = {region->start, REGION_BYTES};
    int file = memfd_create("file", 0);
    REQUIRE(io_uring_register_buffers(&ring, &buffer, 1) == 0);
    for (int round = 0; round < 2; round++) {
        press();
        if (round == 1)
            overwrite(region, 0, HALF);
        io_uring_prep_write_fixed(io_uring_get_sqe(&ring), file, region->start, HALF_BYTES, 0, 0);
        complete_one(&ring);
        io_uring_prep_read_fixed(io_uring_get_sqe(&ring), file, page_at(region, HALF), HALF_BYTES,
                                 0, 0);
        complete_one(&ring);
        expect_pages(page_at(region, HALF), HALF, round ? ~region->key : region->key, region->name);
    }
    io_uring_queue_exit(&ring);
    close(file);
}

struct waiter {
    uint32_t *word, value;
    int flags;
};

static void *wait_on_futex(void *argument)
{
    const struct waiter *waiter = argument;
    REQUIRE(syscall(SYS_futex, waiter->word, FUTEX_WAIT | waiter->flags, waiter->value, NULL) == 0);
    return NULL;
}

/* The kernel compares the word without the program having touched it, and must find the waiter
 * again after the page has been away. */
static void futexes(const struct region *region)
{
    for (size_t page = 0; page < 2; page++) {
        struct waiter waiter = {(uint32_t *)page_at(region, page * HALF),
                                (uint32_t)content_word(region->key + page * HALF, 0),
                                page ? FUTEX_PRIVATE_FLAG : 0};
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, wait_on_futex, &waiter) == 0);
        press();
        while (syscall(SYS_futex, waiter.word, FUTEX_WAKE | waiter.flags, 1) != 1)
            usleep(1000);
        pthread_join(thread, NULL);
    }
    expect_kept(region, 0, REGION_PAGES);
}

static const struct region *handled_region;
static volatile sig_atomic_t handled;

static void on_alarm(int number)
{
    (void)number;
    size_t page = handled++ % HALF;
    expect_kept(handled_region, page, page + 1);
}

/* Signals arrive during faults and memory calls, and the handler's stack may itself be away. */
static void signal_handlers(const struct region *region)
{
    stack_t stack = {.ss_sp = page_at(region, HALF), .ss_size = HALF_BYTES};
    struct sigaction action = {.sa_handler = on_alarm, .sa_flags = SA_ONSTACK};
    struct itimerval often = {{0, 2000}, {0, 2000}}, never = {0};
    handled_region = region;
    REQUIRE(sigaltstack(&stack, NULL) == 0 && sigaction(SIGALRM, &action, NULL) == 0);
    REQUIRE(setitimer(ITIMER_REAL, &often, NULL) == 0);
    press();
    while (handled < (int)HALF) {
        char *scratch = call_mmap(region->via, NULL, REGION_BYTES, READ_WRITE, 0);
        REQUIRE(scratch != MAP_FAILED);
        fill_page(scratch, 1);
        REQUIRE(call_madvise(region->via, scratch, REGION_BYTES, MADV_DONTNEED) == 0);
        REQUIRE(call_munmap(region->via, scratch, REGION_BYTES) == 0);
    }
    REQUIRE(setitimer(ITIMER_REAL, &never, NULL) == 0);
    REQUIRE(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
}

static void *use_own_stack(void *argument)
{
    const struct region *region = argument;
    uint64_t local[4 * PAGE_WORDS];
    fill_pages(local, 4, 9);
    press();
    char *scratch = call_mmap(region->via, NULL, REGION_BYTES, READ_WRITE, 0);
    REQUIRE(call_munmap(region->via, scratch, REGION_BYTES) == 0);
    pid_t child = call_fork(region->via);
    expect_pages(local, 4, 9, region->name);
    if (child == 0)
        _exit(0);
    expect_success(child);
    return NULL;
}

/* The thread's stack, errno and control block are all in the region. */
static void thread_stack(const struct region *region)
{
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    REQUIRE(pthread_attr_setstack(&attributes, region->start, REGION_BYTES) == 0);
    REQUIRE(pthread_create(&thread, &attributes, use_own_stack, (void *)region) == 0);
    press();
    pthread_join(thread, NULL);
}

static void generated_code(const struct region *region)
{
    static const unsigned char return_42[] = {0xb8, 42, 0, 0, 0, 0xc3};
    memcpy(region->start, return_42, sizeof(return_42));
    press();
    REQUIRE(call_mprotect(region->via, region->start, REGION_BYTES, PROT_READ | PROT_EXEC) == 0);
    REQUIRE(((int (*)(void))region->start)() == 42);
    expect_kept(region, 1, REGION_PAGES);
}

static void overlapping_copy(const struct region *region)
{
    memmove(region->start + 13, region->start, REGION_BYTES - PAGE);
    expect_pages(region->start + 13, REGION_PAGES - 1, region->key, region->name);
}

static void vfork_child(const struct region *region)
{
    pid_t child = vfork();
    if (child == 0) {
        expect_kept(region, 0, HALF); // NOLINT(clang-analyzer-unix.Vfork): Linux allows it
        overwrite(region, HALF, REGION_PAGES);
        _exit(0);
    }
    expect_success(child);
    press();
    expect_overwritten(region, HALF, REGION_PAGES);
}

static void spawn_from_region(const struct region *region)
{
    char *argv[] = {strcpy(page_at(region, 0), "/bin/sh"), strcpy(page_at(region, 1), "-c"),
                    strcpy(page_at(region, 2), "test $0 = intact"),
                    strcpy(page_at(region, 3), "intact"), NULL};
    press();
    pid_t child;
    REQUIRE(posix_spawn(&child, argv[0], NULL, NULL, argv, environ) == 0);
    expect_success(child);
    expect_kept(region, 4, REGION_PAGES);
}

const struct semantic_case access_cases[] = {
    {"file-io", file_io},
    {"direct-io", direct_io},
    {"socket-io", socket_io},
    {"registered-buffers", registered_buffers},
    {"futexes", futexes},
    {"signal-handlers", signal_handlers},
    {"thread-stack", thread_stack},
    {"generated-code", generated_code},
    {"overlapping-copy", overlapping_copy},
    {"vfork", vfork_child},
    {"posix-spawn", spawn_from_region},
    {0},
};
