#include "cli/private_host.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/closer.h"
#include "base/file.h"
#include "base/log.h"
#include "base/message.h"
#include "base/paths.h"
#include "host/state.h"
#include "proto/control.h"

#define STAT_PATIENCE_NS SECONDS(60)
#define STOP_PATIENCE_NS SECONDS(15)
#define HURRIED_PATIENCE_NS SECONDS(2)
#define RESTART_PAUSE_NS MILLISECONDS(200)
#define HEALTHY_AFTER_NS SECONDS(5)
#define MAX_EARLY_FAILURES 2
#define MAX_EARLY_KILLS 200 /* by an operator, or by the kernel for want of memory */
#define LISTENER_FD 3

/* Also before each start, since a logout may have deleted the folder. */
static int write_secret(const struct private_host *host)
{
    struct stat status;
    mkdir(host->folder, 0700);
    int folder = open(host->folder, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (folder < 0)
        return -errno;
    bool is_ours = fstat(folder, &status) == 0 && status.st_uid == geteuid();
    int error = is_ours ? state_write_secret(folder, host->secret) : -EPERM;
    close(folder);
    return error;
}

bool private_host_prepare(struct private_host *host, struct launch *launch)
{
    struct ticket *ticket = &launch->ticket;
    unsigned long long random[2];
    fill_random(random, sizeof(random));
    *host = (struct private_host){launch->guest->host_arguments,
                                  .folder = "/dev/shm/memblade-run-XXXXXX"};
    snprintf(host->address, sizeof(host->address), "@memblade-%016llx", random[0]);
    memcpy(ticket->address, host->address, sizeof(ticket->address));
    ticket->terms.host_uid = geteuid();
    ticket->terms.group_scope = ticket->terms.group[0] ? geteuid() : random[1];
    fill_random(host->secret, SECRET_BYTES);
    memcpy(ticket->seal, host->secret, SECRET_BYTES);
    if (!mkdtemp(host->folder)) {
        log_error("cannot make a folder in /dev/shm: %s; mount a tmpfs there", strerror(errno));
        return false;
    }
    host->listener = unix_listen(host->address, SOCK_SEQPACKET);
    int error = host->listener < 0 ? host->listener : write_secret(host);
    if (!error && pipe2(host->log, O_CLOEXEC | O_NONBLOCK) != 0)
        error = -errno;
    if (error) {
        log_error("cannot set up a private host in %s: %s", host->folder, strerror(-error));
        file_remove_tree(host->folder);
    }
    return !error;
}

/* The limits that a host could run into, as the options of `ulimit`; or "". */
static const char *tight_limits(void)
{
    static const struct {
        int resource;
        rlim_t ample;
        char option[4];
    } limits[] = {
        {RLIMIT_AS, RLIM_INFINITY, " -v"},    {RLIMIT_DATA, RLIM_INFINITY, " -d"},
        {RLIMIT_FSIZE, RLIM_INFINITY, " -f"}, {RLIMIT_NOFILE, 128, " -n"},
        {RLIMIT_NPROC, 128, " -u"},
    };
    static char options[3 * COUNT_OF(limits) + 1];
    char *end = options;
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        struct rlimit limit;
        if (getrlimit(limits[i].resource, &limit) == 0 && limit.rlim_cur < limits[i].ample)
            end = mempcpy(end, limits[i].option, 3);
    }
    *end = '\0';
    return options;
}

bool private_host_may_fail(const struct private_host *host)
{
    static const char *const harmless[] = {
        "--local=",    "--policy=",          "--scan-cpu=",  "--capacity=",
        "--compress=", "--latency=",         "--bandwidth=", "--keep-free=",
        "--slowdown=", "--user-max-weight=", "--no-priority"};
    for (char **option = host->options; *option; option++) {
        size_t i = 0;
        while (i < COUNT_OF(harmless) && strncmp(*option, harmless[i], strlen(harmless[i])) != 0)
            i++;
        if (i == COUNT_OF(harmless))
            return true;
    }
    return tight_limits()[0];
}

static _Noreturn void become_host(const struct private_host *host)
{
    size_t count = 0;
    while (host->options[count])
        count++;
    char **arguments = must_allocate(count + 6, sizeof(*arguments));
    arguments[0] = "memblade";
    arguments[1] = "host";
    arguments[2] = "--private";
    arguments[3] = must_format("--listen=%s", host->address);
    arguments[4] = must_format("--state-dir=%s", host->folder);
    memcpy(&arguments[5], host->options, count * sizeof(*arguments));

    sigset_t none;
    sigemptyset(&none);
    setsid();
    signal(SIGTERM, SIG_DFL);
    sigprocmask(SIG_SETMASK, &none, NULL);
    unsetenv("NOTIFY_SOCKET"); /* that is the command's */
    int nothing = open("/dev/null", O_RDWR);
    dup2(host->log[1], STDERR_FILENO);
    dup2(nothing, STDIN_FILENO);
    dup2(nothing, STDOUT_FILENO);
    dup2(host->listener, LISTENER_FD);
    fcntl(LISTENER_FD, F_SETFD, 0);
    close_range(LISTENER_FD + 1, ~0U, 0);
    char *program = companion_path("memblade-tool");
    if (program)
        execv(program, arguments);
    _exit(EXIT_RUN_FAILED);
}

void private_host_start(struct private_host *host)
{
    if (host->started_ns)
        sleep_ns(excess_u64(host->started_ns + RESTART_PAUSE_NS, now_ns()));
    host->started_ns = now_ns();
    write_secret(host);
    pid_t pid = fork();
    if (pid == 0)
        become_host(host);
    if (pid < 0) {
        log_error("cannot start a process: %s", strerror(errno));
        private_host_ended(host, W_EXITCODE(EXIT_RUN_FAILED, 0));
    }
    host->pid = pid < 0 ? 0 : pid;
}

bool private_host_is_hopeless(const struct private_host *host)
{
    return host->early_failures >= MAX_EARLY_FAILURES || host->early_kills >= MAX_EARLY_KILLS;
}

void private_host_ended(struct private_host *host, int status)
{
    bool was_told_to =
        status == 0 ||
        (WIFSIGNALED(status) && (WTERMSIG(status) == SIGKILL || WTERMSIG(status) == SIGTERM));
    host->pid = 0;
    if (now_ns() - host->started_ns > HEALTHY_AFTER_NS)
        host->early_failures = host->early_kills = 0;
    else
        ++*(was_told_to ? &host->early_kills : &host->early_failures);
    const char *limits = tight_limits();
    if (!private_host_is_hopeless(host))
        log_warning("the private host has ended, and will be started again");
    else
        log_error("the private host keeps ending (%s), so it stays down and pages that it holds "
                  "wait%s%s; `kill -USR1 %d` tries again",
                  WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "see its messages",
                  limits[0] ? ", perhaps because of ulimit" : "", limits, getpid());
}

void private_host_turn_away(const struct private_host *host)
{
    struct welcome welcome = {GREETING_MAGIC, GUEST_PROTOCOL,
                              .refusal = "its private host cannot start"};
    struct pollfd greeting = {accept4(host->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC),
                              POLLIN, 0};
    if (greeting.fd < 0) {
        sleep_ns(RESTART_PAUSE_NS);
        return;
    }
    /* It would not read an answer after failing to send. */
    if (poll(&greeting, 1, 100) > 0)
        message_send(greeting.fd, &welcome, sizeof(welcome), NULL, 0);
    /* Nor after a reset, which is what closing with its greeting unread would be. */
    struct greeting ignored;
    struct ucred sender = {0};
    int fd;
    closer_receive(greeting.fd, &ignored, sizeof(ignored), &fd, &sender);
    closer_close(fd, sender.uid);
    closer_hang_up(greeting.fd);
}

static bool has_ended(struct private_host *host)
{
    if (host->pid && waitpid(host->pid, NULL, WNOHANG) != 0)
        host->pid = 0;
    return host->pid == 0;
}

static bool is_told_to_end(int run)
{
    uint32_t number = 0;
    if (recv(run, &number, sizeof(number), MSG_PEEK | MSG_DONTWAIT) != sizeof(number))
        return false;
    number &= ~KEEPER_SIGNAL_SEEN;
    return number == SIGTERM || number == SIGINT || number == SIGQUIT || number == SIGHUP;
}

int private_host_stat(struct private_host *host, int run)
{
    char request[64];
    snprintf(request, sizeof(request), "{\"protocol\": %d, \"op\": \"stat\"}", CONTROL_PROTOCOL);
    int fds[MESSAGE_MAX_FDS] = {-1};
    char ignored[64];
    struct pollfd answer = {unix_connect(host->address, SOCK_SEQPACKET | SOCK_NONBLOCK), POLLIN, 0};
    message_send(answer.fd, request, strlen(request), NULL, 0);
    uint64_t end_ns = now_ns() + STAT_PATIENCE_NS;
    while (answer.fd >= 0 && !has_ended(host) && now_ns() < end_ns) {
        if (poll(&answer, 1, 20) > 0) {
            message_receive(answer.fd, ignored, sizeof(ignored), fds);
            break;
        }
        host->is_hurried |= is_told_to_end(run);
        if (host->is_hurried)
            end_ns = min_u64(end_ns, now_ns() + HURRIED_PATIENCE_NS);
    }
    close(answer.fd);
    return fds[0];
}

void private_host_explain_failure(void)
{
    if (tight_limits()[0])
        log_error("the private host cannot start; it may need a higher ulimit%s", tight_limits());
}

void private_host_pass_log_on(struct private_host *host, bool to_syslog)
{
    char text[4096];
    for (ssize_t length; (length = read(host->log[0], text, sizeof(text))) > 0;) {
        if (to_syslog)
            syslog(LOG_WARNING, "%.*s", (int)length, text);
        else if (write(STDERR_FILENO, text, (size_t)length) < 0)
            return;
    }
}

void private_host_remove(struct private_host *host, bool to_syslog)
{
    if (host->pid) {
        kill(host->pid, SIGCONT);
        kill(host->pid, SIGTERM);
    }
    uint64_t patience_ns = host->is_hurried ? HURRIED_PATIENCE_NS : STOP_PATIENCE_NS;
    for (uint64_t end_ns = now_ns() + patience_ns; !has_ended(host); sleep_ns(MILLISECONDS(1)))
        if (now_ns() > end_ns)
            kill(host->pid, SIGKILL);
    private_host_pass_log_on(host, to_syslog);
    file_remove_tree(host->folder);
}
