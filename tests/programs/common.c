#include "common.h"

#include <errno.h>
#include <inttypes.h>
#include <linux/io_uring.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

void die(const char *format, ...)
{
    int error = errno;
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    dprintf(STDERR_FILENO, "%s[%d]: %s (errno: %s)\n", program_invocation_short_name, getpid(),
            message, strerror(error));
    _exit(EXIT_BROKEN);
}

static void on_sigbus(int number)
{
    static const char message[] = "guest: SIGBUS\n";
    (void)number;
    (void)!write(STDERR_FILENO, message, sizeof(message) - 1);
    _exit(EXIT_SIGBUS);
}

void exit_on_sigbus(void)
{
    signal(SIGBUS, on_sigbus);
}

void pause_for_test(void)
{
    char line[64], byte;
    int length = snprintf(line, sizeof(line), "{\"done\": \"ready\", \"pid\": %d}\n", getpid());
    REQUIRE(write(STDOUT_FILENO, line, length) == length);
    while (read(STDIN_FILENO, &byte, 1) == 1 && byte != '\n')
        continue;
}

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

uint64_t parse_number(const char *text)
{
    char *end;
    uint64_t number = strtoull(text, &end, 0);
    if (end == text || *end)
        die("not a number: %s", text);
    return number;
}

void expect_success(int pid)
{
    int status;
    REQUIRE(pid > 0);
    while (waitpid(pid, &status, 0) < 0)
        REQUIRE(errno == EINTR);
    if (WIFSIGNALED(status))
        die("child %d died of signal %d", pid, WTERMSIG(status));
    if (WEXITSTATUS(status) != 0)
        _exit(WEXITSTATUS(status));
}

static uint64_t scramble(uint64_t value)
{
    value = (value ^ (value >> 32)) * 0xd6e8feb86659fd93;
    value = (value ^ (value >> 32)) * 0xd6e8feb86659fd93;
    return value ^ (value >> 32);
}

uint64_t mix(uint64_t a, uint64_t b)
{
    return scramble(scramble(a + 0x9e3779b97f4a7c15) + b);
}

uint64_t random_below(uint64_t *state, uint64_t bound)
{
    *state += 0x9e3779b97f4a7c15;
    return scramble(*state) % bound;
}

uint64_t content_word(uint64_t key, size_t word)
{
    return key ? scramble(key * PAGE_WORDS + word) : 0;
}

void fill_page(void *page, uint64_t key)
{
    uint64_t *words = page;
    for (size_t word = 0; word < PAGE_WORDS; word++)
        words[word] = content_word(key, word);
}

void expect_page(const void *page, const uint64_t *expected, const char *what)
{
    uint64_t seen[PAGE_WORDS];
    memcpy(seen, page, PAGE);
    if (memcmp(seen, expected, PAGE) == 0)
        return;
    size_t word = 0;
    while (seen[word] == expected[word])
        word++;
    dprintf(STDERR_FILENO,
            "%s[%d]: WRONG BYTE: %s: page %p, word %zu is %#" PRIx64 ", not %#" PRIx64 "\n",
            program_invocation_short_name, getpid(), what, page, word, seen[word], expected[word]);
    _exit(EXIT_WRONG_BYTE);
}

void fill_pages(void *start, size_t pages, uint64_t key)
{
    for (size_t page = 0; page < pages; page++)
        fill_page((char *)start + page * PAGE, key ? key + page : 0);
}

void expect_pages(const void *start, size_t pages, uint64_t key, const char *what)
{
    uint64_t expected[PAGE_WORDS];
    for (size_t page = 0; page < pages; page++) {
        fill_page(expected, key ? key + page : 0);
        expect_page((const char *)start + page * PAGE, expected, what);
    }
}

static void *map_with(size_t bytes, int flags)
{
    void *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | flags, -1, 0);
    REQUIRE(start != MAP_FAILED);
    return start;
}

void *map_pages(size_t pages)
{
    return map_with(pages * PAGE, 0);
}

void *map_unmanaged(size_t bytes)
{
    return map_with(bytes, MAP_STACK);
}

int pin_pages(void *start, size_t pages)
{
    struct io_uring_params parameters = {0};
    int ring = (int)syscall(SYS_io_uring_setup, 1, &parameters);
    if (ring < 0) {
        perror("io_uring is not available");
        _exit(EXIT_UNSUPPORTED);
    }
    struct iovec buffer = {start, pages * PAGE};
    REQUIRE(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &buffer, 1) == 0);
    return ring;
}

void unpin_pages(int ring)
{
    REQUIRE(syscall(SYS_io_uring_register, ring, IORING_UNREGISTER_BUFFERS, NULL, 0) == 0);
    close(ring);
}
