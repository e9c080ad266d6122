#include "agent/os/proc.h"

#include <fcntl.h>
#include <string.h>
#include <sys/wait.h>

#include "base/syscall.h"

static uint64_t read_number(const char **text, unsigned base)
{
    static const char digits[] = "0123456789abcdef";
    uint64_t value = 0;
    for (const char *digit; (digit = memchr(digits, **text, base)); (*text)++)
        value = value * base + (uint64_t)(digit - digits);
    return value;
}

static const char *skip_fields(const char *text, int count)
{
    for (; count > 0; count--) {
        text += strcspn(text, " ");
        text += *text == ' ';
    }
    return text;
}

static bool parse_heading(const char *line, struct mapping *mapping)
{
    const char *at = line;
    uintptr_t start = read_number(&at, 16);
    if (at == line || *at++ != '-')
        return false;
    mapping->start = start;
    mapping->end = read_number(&at, 16);
    const char *inode = skip_fields(line, 4);
    mapping->is_private_anonymous = strnlen(at, 5) == 5 && at[4] == 'p' && !read_number(&inode, 10);
    return true;
}

bool proc_each_mapping(bool with_flags, visit_mapping *visit, void *context)
{
    const char *path = with_flags ? "/proc/thread-self/smaps" : "/proc/thread-self/maps";
    long fd = SYS(open, path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    char text[16384] = "";
    struct mapping mapping = {0};
    size_t kept = 0;
    for (long got; (got = SYS(read, fd, text + kept, sizeof(text) - kept)) > 0;) {
        char *line = text, *end = text + kept + got;
        for (char *stop; (stop = memchr(line, '\n', (size_t)(end - line))); line = stop + 1) {
            *stop = '\0';
            mapping.flags = line;
            bool is_heading = parse_heading(line, &mapping);
            if (with_flags ? strncmp(line, "VmFlags:", 8) == 0 : is_heading)
                visit(&mapping, context);
        }
        kept = (size_t)(end - line);
        memmove(text, line, kept);
    }
    SYS(close, fd);
    return true;
}

static void read_text(const char *path, char *text, size_t room)
{
    long fd = SYS(open, path, O_RDONLY | O_CLOEXEC);
    memset(text, 0, room);
    SYS(read, fd, text, room - 1);
    SYS(close, fd);
}

uint64_t proc_number(const char *path)
{
    char text[32];
    read_text(path, text, sizeof(text));
    const char *at = text;
    return read_number(&at, 10);
}

uint64_t proc_thread_count(void)
{
    char text[1024];
    read_text("/proc/self/stat", text, sizeof(text));
    const char *name_end = strrchr(text, ')');
    const char *threads = name_end ? skip_fields(name_end, 18) : "";
    return read_number(&threads, 10);
}

int proc_status_if_finished(unsigned own_threads)
{
    char text[1024];
    read_text("/proc/self/stat", text, sizeof(text));
    const char *name_end = strrchr(text, ')');
    if (!name_end || strncmp(name_end, ") Z", 3) != 0)
        return -1;
    const char *threads = skip_fields(name_end, 18), *status = skip_fields(name_end, 50);
    /* The ended first thread is still counted. */
    if (read_number(&threads, 10) != own_threads + 1)
        return -1;
    int code = (int)read_number(&status, 10);
    return WIFSIGNALED(code) ? 128 + WTERMSIG(code) : WEXITSTATUS(code);
}
