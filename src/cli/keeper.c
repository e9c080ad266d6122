#include "cli/keeper.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/private_host.h"

struct keeper {
    struct private_host host;
    int run; /* -1 once it has gone */
    int stats;
    struct stat stats_written;
    int child_signals;
    pid_t command; /* 0 once it has ended */
    int status;
};

static _Noreturn void become_command(const struct launch *launch,
                                     const struct inheritance *inheritance)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        if (inheritance->closed_streams[fd])
            close(fd);
    sigaction(SIGCHLD, &inheritance->on_child, NULL);
    sigprocmask(SIG_SETMASK, &inheritance->mask, NULL);
    launch_exec(launch);
}

static void silence(int fd)
{
    int nothing = open("/dev/null", O_RDWR);
    dup2(nothing, fd);
    close(nothing);
}

/* What the command inherited must close when the command closes it. */
static void close_inherited(const struct keeper *keeper)
{
    const int ours[] = {keeper->run,           keeper->stats,       keeper->child_signals,
                        keeper->host.listener, keeper->host.log[0], keeper->host.log[1]};
    silence(STDIN_FILENO);
    silence(STDOUT_FILENO);
    for (unsigned first = STDERR_FILENO + 1, next = 0; next != ~0U; first = next + 1) {
        next = ~0U;
        for (size_t i = 0; i < COUNT_OF(ours); i++)
            if ((unsigned)ours[i] >= first && (unsigned)ours[i] < next)
                next = (unsigned)ours[i];
        if (next > first)
            close_range(first, next - 1, 0);
    }
}

static int ask_for_stats(struct keeper *keeper)
{
    struct private_host *host = &keeper->host;
    int stats = -1;
    for (int attempt = 0; stats < 0 && attempt < (host->is_hurried ? 1 : 3); attempt++) {
        if (!host->pid && !private_host_is_hopeless(host))
            private_host_start(host);
        stats = private_host_stat(host, keeper->run);
    }
    return stats;
}

static void write_stats(struct keeper *keeper)
{
    int stats = ask_for_stats(keeper), file = keeper->stats;
    char text[65536];
    bool replaces = !(fcntl(file, F_GETFL) & O_APPEND) && lseek(file, 0, SEEK_SET) == 0;
    bool written = stats >= 0;
    ssize_t length;
    off_t at = 0;
    for (; written && (length = pread(stats, text, sizeof(text), at)) > 0; at += length)
        written = write(file, text, (size_t)length) == length;
    written = written && write(file, "\n", 1) == 1 &&
              (!replaces || ftruncate(file, at + 1) == 0 || errno == EINVAL);
    /* Closing is what reports a network file system's errors. */
    if (!written || close(dup(file)) != 0) {
        log_error("cannot write --stats: %s",
                  stats < 0 ? "the host does not answer" : strerror(errno));
        keeper->status = W_EXITCODE(EXIT_RUN_FAILED, 0);
    }
    close(stats);
    /* Only a file can be written a second time, and the reader of a pipe waits for its end. */
    if (!replaces || fstat(file, &keeper->stats_written) != 0 ||
        !S_ISREG(keeper->stats_written.st_mode)) {
        close(file);
        keeper->stats = -1;
    }
}

/* After the last descendant, unless somebody has put the file to another use meanwhile. */
static void write_final_stats(struct keeper *keeper)
{
    struct stat now;
    const struct timespec *then = &keeper->stats_written.st_mtim;
    if (keeper->stats >= 0 && fstat(keeper->stats, &now) == 0 &&
        now.st_mtim.tv_sec == then->tv_sec && now.st_mtim.tv_nsec == then->tv_nsec)
        write_stats(keeper);
}

static void reap(struct keeper *keeper)
{
    struct signalfd_siginfo signal;
    while (read(keeper->child_signals, &signal, sizeof(signal)) > 0)
        if (signal.ssi_signo == SIGUSR1)
            keeper->host.early_failures = keeper->host.early_kills = 0;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        if (pid == keeper->command) {
            keeper->command = 0;
            keeper->status = status;
        } else if (pid == keeper->host.pid) {
            private_host_pass_log_on(&keeper->host, keeper->run < 0);
            private_host_ended(&keeper->host, status);
        }
    }
}

static bool any_other_child(pid_t known)
{
    DIR *processes = opendir("/proc");
    bool found = false;
    for (const struct dirent *entry; processes && !found && (entry = readdir(processes));) {
        siginfo_t child;
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        found = pid > 0 && pid != known &&
                waitid(P_PID, (id_t)pid, &child, WEXITED | WNOHANG | WNOWAIT) == 0;
    }
    if (processes)
        closedir(processes);
    return found;
}

/* Orphans come to us, so any child but the host descends from the command, or is the blade of a
 * host that was killed and is about to follow it. */
static bool has_guests(const struct keeper *keeper)
{
    siginfo_t child;
    if (!keeper->host.pid)
        return waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT) == 0;
    return any_other_child(keeper->host.pid);
}

static void release_run(struct keeper *keeper)
{
    private_host_pass_log_on(&keeper->host, keeper->run < 0);
    silence(STDERR_FILENO);
    send(keeper->run, &keeper->status, sizeof(keeper->status), MSG_NOSIGNAL);
    close(keeper->run);
    keeper->run = -1;
}

static void hear_from_run(struct keeper *keeper)
{
    uint32_t number;
    if (recv(keeper->run, &number, sizeof(number), 0) != sizeof(number)) {
        number = SIGKILL;
        release_run(keeper);
    }
    if (keeper->command && !(number & KEEPER_SIGNAL_SEEN))
        kill(keeper->command, (int)number);
}

static void wait_for_news(struct keeper *keeper)
{
    struct pollfd sources[] = {
        {keeper->run, POLLIN, 0},
        {keeper->host.log[0], POLLIN, 0},
        {keeper->host.pid ? -1 : keeper->host.listener, POLLIN, 0},
        {keeper->child_signals, POLLIN, 0},
    };
    if (poll(sources, COUNT_OF(sources), -1) <= 0)
        return;
    if (sources[0].revents)
        hear_from_run(keeper);
    if (sources[1].revents)
        private_host_pass_log_on(&keeper->host, keeper->run < 0);
    if (sources[2].revents && private_host_is_hopeless(&keeper->host))
        private_host_turn_away(&keeper->host);
    else if (sources[2].revents)
        private_host_start(&keeper->host);
    reap(keeper);
}

static _Noreturn void finish(struct keeper *keeper)
{
    /* A host that was killed has left pages on the blades, which only a host can free. */
    if (keeper->host.started_ns && !keeper->host.pid && !private_host_is_hopeless(&keeper->host) &&
        keeper->status != W_EXITCODE(EXIT_RUN_FAILED, 0)) {
        private_host_start(&keeper->host);
        close(private_host_stat(&keeper->host, keeper->run));
    }
    private_host_remove(&keeper->host, keeper->run < 0);
    release_run(keeper);
    _exit(0);
}

static bool host_comes_up(struct keeper *keeper)
{
    private_host_start(&keeper->host);
    int stats = private_host_stat(&keeper->host, keeper->run);
    if (stats >= 0)
        return close(stats) == 0;
    private_host_pass_log_on(&keeper->host, false);
    private_host_explain_failure();
    return false;
}

/* `run` leaves a terminal's signals to the command, which does not exist yet. */
static void end_if_interrupted(struct keeper *keeper, const struct inheritance *inheritance)
{
    static const int from_terminal[] = {SIGINT, SIGQUIT};
    sigset_t pending;
    sigpending(&pending);
    for (size_t i = 0; i < COUNT_OF(from_terminal); i++) {
        int number = from_terminal[i];
        struct sigaction action;
        if (!sigismember(&pending, number) || sigismember(&inheritance->mask, number) ||
            sigaction(number, NULL, &action) != 0 || action.sa_handler == SIG_IGN)
            continue;
        keeper->status = W_EXITCODE(0, number);
        finish(keeper);
    }
}

void keeper_main(struct launch *launch, const struct inheritance *inheritance, int run)
{
    struct keeper keeper = {
        .run = run, .stats = inheritance->stats, .status = W_EXITCODE(EXIT_RUN_FAILED, 0)};
    sigset_t signals;
    sigfillset(&signals);
    sigprocmask(SIG_SETMASK, &signals, NULL);
    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGUSR1);
    keeper.child_signals = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    prctl(PR_SET_NAME, "memblade-keeper");
    if (!private_host_prepare(&keeper.host, launch)) {
        release_run(&keeper);
        _exit(0);
    }
    if ((keeper.stats >= 0 || private_host_may_fail(&keeper.host)) && !host_comes_up(&keeper))
        finish(&keeper);
    end_if_interrupted(&keeper, inheritance);
    keeper.command = fork();
    if (keeper.command == 0)
        become_command(launch, inheritance);
    if (keeper.command < 0) {
        log_error("cannot start a process: %s", strerror(errno));
        finish(&keeper);
    }
    setsid(); /* so that a signal to the command's process group leaves us to clean up */
    close_inherited(&keeper);
    while (keeper.command)
        wait_for_news(&keeper);
    if (keeper.stats >= 0)
        write_stats(&keeper);
    if (!has_guests(&keeper))
        finish(&keeper);
    release_run(&keeper);
    while (has_guests(&keeper))
        wait_for_news(&keeper);
    write_final_stats(&keeper);
    finish(&keeper);
}
