/* A guest whose pages the kernel holds for I/O while they are being paged, and that checks the
 * outcome. Usage: held_io FILE MIB KIB_PER_REQUEST [no-huge-pages]. It prints "done ready", then
 * obeys lines:
 *
 *   write ENGINE   O_DIRECT from all its memory to the file, which it then checks
 *   read ENGINE    O_DIRECT from the file over other content
 *   hold           vmsplice some pages into a pipe
 *   release        page all the others, change those, and find the change in the pipe
 *   verify         check all its memory, as it does at the end of the input
 *
 * and prints "done COMMAND" after each. ENGINE is plain, aio or uring. A second thread reads random
 * pages during transfers, so that there is always a reason to evict.
 */
#include <fcntl.h>
#include <liburing.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common.h"

#define DEPTH 4
#define HELD_PAGES 128
#define KEY_STEP ((uint64_t)1 << 32)

/* Requests that are all under way at once, where the engine can do that. */
struct batch {
    bool writes;
    size_t first_byte;
    unsigned count;
};

typedef void engine(struct batch batch);

static char *memory, *unmanaged;
static size_t pages, request_bytes, first_held;
static uint64_t memory_key, file_key, last_key, dice = 1;
static int file, pipe_ends[2];
static atomic_bool churning;

static size_t offset_of(struct batch batch, unsigned i)
{
    return batch.first_byte + i * request_bytes;
}

static void by_plain_calls(struct batch batch)
{
    for (unsigned i = 0; i < batch.count; i++) {
        size_t at = offset_of(batch, i);
        REQUIRE((batch.writes
                     ? pwrite(file, memory + at, request_bytes, at)
                     : pread(file, memory + at, request_bytes, at)) == (ssize_t)request_bytes);
    }
}

static void by_native_aio(struct batch batch)
{
    static aio_context_t context;
    struct iocb requests[DEPTH], *list[DEPTH];
    struct io_event event;
    if (!context && syscall(SYS_io_setup, DEPTH, &context))
        exit(EXIT_UNSUPPORTED);
    for (unsigned i = 0; i < batch.count; i++) {
        requests[i] =
            (struct iocb){.aio_lio_opcode = batch.writes ? IOCB_CMD_PWRITE : IOCB_CMD_PREAD,
                          .aio_fildes = file,
                          .aio_buf = (uintptr_t)memory + offset_of(batch, i),
                          .aio_nbytes = request_bytes,
                          .aio_offset = offset_of(batch, i)};
        list[i] = &requests[i];
    }
    REQUIRE(syscall(SYS_io_submit, context, batch.count, list) == batch.count);
    for (unsigned i = 0; i < batch.count; i++) {
        REQUIRE(TEMP_FAILURE_RETRY(syscall(SYS_io_getevents, context, 1, 1, &event, NULL)) == 1);
        REQUIRE(event.res == (ssize_t)request_bytes);
    }
}

static void by_io_uring(struct batch batch)
{
    struct io_uring ring;
    if (io_uring_queue_init(DEPTH, &ring, 0))
        exit(EXIT_UNSUPPORTED);
    for (unsigned i = 0; i < batch.count; i++)
        io_uring_prep_rw(batch.writes ? IORING_OP_WRITE : IORING_OP_READ, io_uring_get_sqe(&ring),
                         file, memory + offset_of(batch, i), request_bytes, offset_of(batch, i));
    REQUIRE(io_uring_submit(&ring) == (int)batch.count);
    for (unsigned i = 0; i < batch.count; i++) {
        struct io_uring_cqe *completion;
        while (io_uring_wait_cqe(&ring, &completion) == -EINTR)
            continue;
        REQUIRE(completion && completion->res == (ssize_t)request_bytes);
        io_uring_cqe_seen(&ring, completion);
    }
    io_uring_queue_exit(&ring);
}

static engine *engine_named(const char *name)
{
    if (name && strcmp(name, "plain") == 0)
        return by_plain_calls;
    if (name && strcmp(name, "aio") == 0)
        return by_native_aio;
    if (name && strcmp(name, "uring") == 0)
        return by_io_uring;
    die("name an engine: plain, aio or uring");
}

static void *churn(void *unused)
{
    while (churning)
        (void)*(volatile char *)(memory + random_below(&dice, pages) * PAGE);
    return unused;
}

static void transfer(engine *run, bool writes)
{
    pthread_t thread;
    churning = true;
    REQUIRE(pthread_create(&thread, NULL, churn, NULL) == 0);
    size_t requests = pages * PAGE / request_bytes;
    for (size_t done = 0; done < requests; done += DEPTH)
        run((struct batch){writes, done * request_bytes,
                           requests - done < DEPTH ? requests - done : DEPTH});
    churning = false;
    pthread_join(thread, NULL);
}

static void refill(void)
{
    memory_key = last_key += KEY_STEP;
    fill_pages(memory, pages, memory_key);
}

static void write_file(engine *run)
{
    refill();
    transfer(run, true);
    file_key = memory_key;
    for (size_t page = 0; page < pages; page += PAGES_PER_MIB) {
        REQUIRE(pread(file, unmanaged, MIB, page * PAGE) == MIB);
        expect_pages(unmanaged, PAGES_PER_MIB, file_key + page, "the file");
    }
}

static void read_file(engine *run)
{
    refill();
    transfer(run, false);
    memory_key = file_key;
    expect_pages(memory, pages, memory_key, "after a direct read");
}

/* The pages are written first: the kernel holds whichever page is mapped, even a shared one. */
static void hold(void)
{
    first_held = random_below(&dice, pages - HELD_PAGES);
    struct iovec range = {memory + first_held * PAGE, HELD_PAGES * PAGE};
    fill_pages(range.iov_base, HELD_PAGES, last_key += KEY_STEP);
    REQUIRE(vmsplice(pipe_ends[1], &range, 1, 0) == HELD_PAGES * PAGE);
}

static void release(void)
{
    size_t after = first_held + HELD_PAGES;
    expect_pages(memory + after * PAGE, pages - after, memory_key + after, "beside held pages");
    expect_pages(memory, first_held, memory_key, "beside held pages");
    fill_pages(memory + first_held * PAGE, HELD_PAGES, memory_key + first_held);
    REQUIRE(read(pipe_ends[0], unmanaged, HELD_PAGES * PAGE) == HELD_PAGES * PAGE);
    expect_pages(unmanaged, HELD_PAGES, memory_key + first_held, "the pages that a pipe holds");
}

static void obey(const char *command, const char *argument)
{
    if (strcmp(command, "write") == 0)
        write_file(engine_named(argument));
    else if (strcmp(command, "read") == 0)
        read_file(engine_named(argument));
    else if (strcmp(command, "hold") == 0)
        hold();
    else if (strcmp(command, "release") == 0)
        release();
    else if (strcmp(command, "verify") == 0)
        expect_pages(memory, pages, memory_key, "memory");
    else
        die("unknown command: %s", command);
}

static void write_first_content(void)
{
    file_key = last_key += KEY_STEP;
    for (size_t page = 0; page < pages; page += PAGES_PER_MIB) {
        fill_pages(unmanaged, PAGES_PER_MIB, file_key + page);
        REQUIRE(pwrite(file, unmanaged, MIB, page * PAGE) == MIB);
    }
}

int main(int argc, char **argv)
{
    REQUIRE(argc == 4 || (argc == 5 && prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0));
    exit_on_sigbus();
    pages = parse_number(argv[2]) * PAGES_PER_MIB;
    request_bytes = parse_number(argv[3]) << 10;
    REQUIRE(request_bytes && pages * PAGE % request_bytes == 0);
    REQUIRE((file = open(argv[1], O_RDWR | O_CREAT | O_DIRECT, 0600)) >= 0);
    REQUIRE(pipe(pipe_ends) == 0 && fcntl(pipe_ends[0], F_SETPIPE_SZ, HELD_PAGES * PAGE) > 0);
    memory = map_pages(pages);
    unmanaged = map_unmanaged(MIB);
    write_first_content();
    refill();
    setlinebuf(stdout);
    puts("done ready");
    for (char line[64]; fgets(line, sizeof(line), stdin);) {
        const char *command = strtok(line, " \n");
        REQUIRE(command);
        obey(command, strtok(NULL, " \n"));
        printf("done %s\n", command);
    }
    obey("verify", NULL);
    return 0;
}
