#include "agent/os/say.h"

#include <string.h>
#include <unistd.h>

#include "agent/os/threads.h"
#include "base/syscall.h"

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
    /* Our threads have their own descriptors. Keeping a copy of this one would hold a pipe open
     * after a daemon has closed it. */
    long process = SYS(pidfd_open, SYS(getpid, 0), 0);
    long fd = SYS(pidfd_getfd, process, STDERR_FILENO, 0);
    SYS(write, fd, line, length);
    SYS(close, fd);
    SYS(close, process);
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
