#include "harness/child.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "harness/undo.h"

#ifndef PR_SET_MEMORY_MERGE
#define PR_SET_MEMORY_MERGE 67
#endif

#define GRACE_NS SECONDS(15)

static bool wait_readable(int fd, uint64_t patience_ns)
{
    struct pollfd wanted = {.fd = fd, .events = POLLIN};
    struct timespec patience = to_timespec(patience_ns);
    return TEMP_FAILURE_RETRY(ppoll(&wanted, 1, &patience, NULL)) > 0;
}

static int open_process(pid_t pid)
{
    return (int)syscall(SYS_pidfd_open, pid, 0);
}

static void end_group(const char *leader, const char *manner)
{
    pid_t pid = (pid_t)strtol(leader, NULL, 10);
    int pidfd = open_process(pid);
    if (pidfd >= 0 && strcmp(manner, "graceful") == 0) {
        kill(pid, SIGCONT);
        kill(pid, SIGTERM);
        wait_readable(pidfd, GRACE_NS);
    }
    kill(-pid, SIGKILL);
    if (pidfd >= 0) {
        wait_readable(pidfd, GRACE_NS);
        close(pidfd);
    }
}

static _Noreturn void give_up(const char *what, const char *subject)
{
    log_error("cannot %s %s: %s", what, subject, strerror(errno));
    _exit(127);
}

static void apply_options(const struct child_options *options)
{
    if (options->cgroup) {
        int fd = open(must_format("%s/cgroup.procs", options->cgroup), O_WRONLY | O_CLOEXEC);
        if (fd < 0 || write(fd, "0", 1) != 1)
            give_up("join", options->cgroup);
    }
    if (options->mergeable && prctl(PR_SET_MEMORY_MERGE, 1, 0, 0, 0))
        give_up("turn on", "KSM");
    if (options->log) {
        int fd = open(options->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
        if (fd < 0)
            give_up("open", options->log);
        dup2(fd, STDOUT_FILENO);
        dup2(fd, STDERR_FILENO);
    }
}

static _Noreturn void become(char **argv, const struct child_options *options, const int input[2],
                             const int output[2])
{
    /* Go no further until the watchdog knows of this process. */
    char go;
    close(input[1]);
    if (TEMP_FAILURE_RETRY(read(input[0], &go, 1)) != 1)
        _exit(EXIT_FAILURE);
    dup2(input[0], STDIN_FILENO);
    dup2(output[1], STDOUT_FILENO);
    signal(SIGPIPE, SIG_DFL);
    signal(SIGTTOU, SIG_IGN); /* it may write to the terminal from the background */
    apply_options(options);
    execvp(argv[0], argv);
    give_up("run", argv[0]);
}

static char *describe(const struct args *args)
{
    const char *slash = strrchr(args->items[0], '/');
    return must_format("%s %s", slash ? slash + 1 : args->items[0],
                       args->count > 1 ? args->items[1] : "");
}

struct child *child_start(struct args *args, const struct child_options *options)
{
    static const struct child_options defaults;
    int input[2], output[2];
    options = options ? options : &defaults;
    free(scratch_path("")); /* so that the folder outlasts every child */
    if (pipe2(input, O_CLOEXEC) || pipe2(output, O_CLOEXEC))
        log_fatal("cannot make a pipe: %s", strerror(errno));
    pid_t pid = fork();
    if (pid < 0)
        log_fatal("cannot start %s: %s", args->items[0], strerror(errno));
    if (pid == 0)
        become(args->items, options, input, output);
    close(input[0]);
    close(output[1]);
    setpgid(pid, pid);

    char leader[16];
    snprintf(leader, sizeof(leader), "%d", pid);
    struct child *child = must_allocate(1, sizeof(*child));
    *child = (struct child){
        .pid = pid,
        .input = input[1],
        .output = output[0],
        .pidfd = open_process(pid),
        .status = -1,
        .change = undo_push(end_group, leader, options->graceful ? "graceful" : ""),
        .name = describe(args),
    };
    if (child->pidfd < 0 || write(child->input, "", 1) != 1)
        log_fatal("cannot start `%s`: %s", child->name, strerror(errno));
    args_free(args);
    return child;
}

bool child_send(struct child *child, const char *format, ...)
{
    char line[PIPE_BUF];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    return dprintf(child->input, "%s\n", line) > 0;
}

/* Byte by byte, so that poll() on `output` stays true to what is unread. */
const char *child_read_line(struct child *child, uint64_t patience_ns)
{
    uint64_t deadline = now_ns() + patience_ns;
    for (size_t length = 0;; length++) {
        if (length == child->line_room) {
            child->line_room = 2 * length + 256;
            child->line = must_resize(child->line, child->line_room, 1);
        }
        if (!wait_readable(child->output, excess_u64(deadline, now_ns())) ||
            read(child->output, child->line + length, 1) != 1)
            return NULL;
        if (child->line[length] == '\n') {
            child->line[length] = '\0';
            return child->line;
        }
    }
}

static _Noreturn void fail(struct child *child)
{
    int status = child_wait(child, SECONDS(1));
    if (status < 0)
        log_fatal("`%s` (process %d) took too long", child->name, child->pid);
    log_fatal("`%s` ended with status %d", child->name, status);
}

json_t *child_read_json(struct child *child, uint64_t patience_ns)
{
    const char *line = child_read_line(child, patience_ns);
    if (!line)
        fail(child);
    json_t *value = json_loads(line, 0, NULL);
    if (!value)
        log_fatal("`%s` said '%s', which is not JSON", child->name, line);
    return value;
}

int child_wait(struct child *child, uint64_t patience_ns)
{
    /* It stays unreaped until child_stop(), so that its id cannot pass to a stranger. */
    siginfo_t end;
    if (child->status < 0 && wait_readable(child->pidfd, patience_ns) &&
        waitid(P_PID, (id_t)child->pid, &end, WEXITED | WNOWAIT) == 0)
        child->status = end.si_status + (end.si_code == CLD_EXITED ? 0 : 128);
    return child->status;
}

void child_stop(struct child *child)
{
    if (!child)
        return;
    undo_now(child->change);
    waitpid(child->pid, NULL, WNOHANG);
    if (child->input >= 0)
        close(child->input);
    close(child->output);
    close(child->pidfd);
    free(child->name);
    free(child->line);
    free(child);
}

void child_finish(struct child *child, uint64_t patience_ns)
{
    close(child->input);
    child->input = -1;
    if (child_wait(child, patience_ns) != 0)
        fail(child);
    child_stop(child);
}

void child_run(struct args *args)
{
    child_finish(child_start(args, NULL), SECONDS(60));
}

bool program_exists(const char *name)
{
    const char *search = getenv("PATH");
    char *folders = must_format("%s", search ? search : "/bin:/usr/bin");
    bool found = false;
    for (char *rest = folders; rest && !found;) {
        char *path = must_format("%s/%s", strsep(&rest, ":"), name);
        found = access(path, X_OK) == 0;
        free(path);
    }
    free(folders);
    return found;
}
