#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/keeper.h"
#include "cli/private_host.h"

static void take_over_signals(struct inheritance *inheritance, sigset_t *passed_on)
{
    /* Job control stops us along with the command. */
    sigfillset(passed_on);
    sigdelset(passed_on, SIGTSTP);
    sigdelset(passed_on, SIGTTIN);
    sigdelset(passed_on, SIGTTOU);
    sigprocmask(SIG_BLOCK, passed_on, &inheritance->mask);
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &inheritance->on_child);
}

/* Otherwise our own descriptors would take their numbers. */
static void plug_closed_streams(struct inheritance *inheritance)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        inheritance->closed_streams[fd] = fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) == fd;
}

static void pass_signal_on(int signals, int keeper)
{
    struct signalfd_siginfo signal;
    if (read(signals, &signal, sizeof(signal)) != sizeof(signal) || signal.ssi_signo == SIGCHLD)
        return;
    /* The terminal signals the whole process group, but tells only a session's leader of a hang-up.
     */
    bool is_hang_up = signal.ssi_signo == SIGHUP && getsid(0) == getpid();
    uint32_t number = signal.ssi_signo;
    bool was_seen = signal.ssi_code == SI_KERNEL && !is_hang_up && number != SIGALRM;
    if (was_seen && number != SIGINT && number != SIGQUIT)
        return;
    number |= was_seen ? KEEPER_SIGNAL_SEEN : 0;
    send(keeper, &number, sizeof(number), MSG_NOSIGNAL);
}

static int end_as(int status)
{
    if (!WIFSIGNALED(status))
        return WEXITSTATUS(status);
    sigset_t just_that;
    sigemptyset(&just_that);
    sigaddset(&just_that, WTERMSIG(status));
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    signal(WTERMSIG(status), SIG_DFL);
    raise(WTERMSIG(status));
    sigprocmask(SIG_UNBLOCK, &just_that, NULL);
    return 128 + WTERMSIG(status);
}

static int await_status(int keeper, const sigset_t *passed_on)
{
    struct pollfd sources[] = {{keeper, POLLIN, 0}, {signalfd(-1, passed_on, 0), POLLIN, 0}};
    while (!sources[0].revents)
        if (poll(sources, COUNT_OF(sources), -1) > 0 && sources[1].revents)
            pass_signal_on(sources[1].fd, keeper);
    int status;
    ssize_t length;
    do /* signals that the keeper left unread show as one reset */
        length = recv(keeper, &status, sizeof(status), 0);
    while (length < 0 && errno == ECONNRESET);
    if (length == sizeof(status))
        return end_as(status);
    log_error("the process that keeps the private host was killed");
    return EXIT_RUN_FAILED;
}

/* A pipe must end when the command closes it. */
static void close_all_but(int kept)
{
    close(STDIN_FILENO);
    close(STDOUT_FILENO);
    if (kept > 3)
        close_range(3, (unsigned)kept - 1, 0);
    close_range((unsigned)kept + 1, ~0U, 0);
}

/* With /dev/stdout and its like, the statistics follow the command's output rather than replace it.
 */
static int open_stats(const char *path)
{
    int flags = O_WRONLY | O_CREAT | O_CLOEXEC;
    struct stat file, stream;
    for (int fd = STDOUT_FILENO; fd <= STDERR_FILENO && stat(path, &file) == 0; fd++)
        if (fstat(fd, &stream) == 0 && stream.st_dev == file.st_dev && stream.st_ino == file.st_ino)
            flags |= O_APPEND;
    return open(path, flags, 0666);
}

int run_with_private_host(struct launch *launch)
{
    struct inheritance inheritance = {.stats = -1};
    plug_closed_streams(&inheritance);
    const char *stats = launch->guest->stats;
    if (stats && (inheritance.stats = open_stats(stats)) < 0) {
        log_error("cannot write --stats %s: %s", stats, strerror(errno));
        return EXIT_RUN_FAILED;
    }
    sigset_t passed_on;
    take_over_signals(&inheritance, &passed_on);
    int ends[2];
    pid_t keeper = socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0 ? fork() : -1;
    if (keeper < 0) {
        log_error("cannot start a process: %s", strerror(errno));
        return EXIT_RUN_FAILED;
    }
    if (keeper == 0) {
        close(ends[0]);
        keeper_main(launch, &inheritance, ends[1]);
    }
    close_all_but(ends[0]);
    return await_status(ends[0], &passed_on);
}
