#include "agent/os/say.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "agent/os/descriptors.h"
#include "agent/os/threads.h"
#include "base/syscall.h"

/* In the table of our threads. The copy is of a regular file only: a pipe or a terminal would stay
 * open after a daemon has closed it. */
static int process = -1, log_copy = -1;

static int borrow_standard_error(void)
{
    return (int)SYS(pidfd_getfd, process, STDERR_FILENO, 0);
}

static bool is_regular_file(int fd)
{
    struct stat status = {0};
    return SYS(fstat, fd, &status) == 0 && S_ISREG(status.st_mode);
}

void say_start(void)
{
    process = (int)SYS(pidfd_open, SYS(getpid, 0), 0);
    log_copy = -1;
    say_follow_standard_error();
}

void say_follow_standard_error(void)
{
    int fd = borrow_standard_error();
    if (fd == -EMFILE)
        return;
    descriptor_close(log_copy);
    log_copy = is_regular_file(fd) ? descriptor_lift(fd) : descriptor_close(fd);
}

/* A line that a full pipe or a stopped terminal will not take now is dropped. */
static void write_without_waiting(int fd, const char *line, size_t length)
{
    struct iovec text = {(void *)line, length};
    long result =
        is_regular_file(fd) ? -EOPNOTSUPP : SYS(pwritev2, fd, &text, 1, -1, 0, RWF_NOWAIT);
    uint64_t writable = 1ULL << fd;
    if (result < 0 && result != -EAGAIN &&
        SYS(pselect6, fd + 1, NULL, &writable, NULL, &(struct timespec){0}) > 0)
        SYS(write, fd, line, length);
}

static size_t append(char *line, size_t length, size_t room, const char *text)
{
    for (; *text && length < room; text++)
        line[length++] = (char)((unsigned char)*text < 0x20 || *text == 0x7f ? '?' : *text);
    return length;
}

void say_parts(const char *const *parts)
{
    char line[640];
    size_t length = append(line, 0, sizeof(line) - 1, "memblade: ");
    for (; *parts; parts++)
        length = append(line, length, sizeof(line) - 1, *parts);
    line[length++] = '\n';
    if (!thread_is_ours()) {
        SYS(write, STDERR_FILENO, line, length);
        return;
    }
    int fd = borrow_standard_error();
    if (fd >= 0 || log_copy >= 0)
        write_without_waiting(fd >= 0 ? fd : log_copy, line, length);
    descriptor_close(fd);
}

const char *error_text(long error)
{
    const char *text = strerrordesc_np((int)-error);
    return text ? text : "unknown error";
}

void die(const char *cause, long error)
{
    SAY("fatal: ", cause, error ? ": " : "", error ? error_text(error) : "");
    for (;;)
        SYS(exit_group, EXIT_MEMBLADE);
}
