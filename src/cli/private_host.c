#include "cli/private_host.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/message.h"
#include "base/paths.h"
#include "host/state.h"
#include "proto/control.h"

#define STAT_PATIENCE_NS SECONDS(60)
#define STOP_PATIENCE_NS SECONDS(15)
#define LISTENER_FD 3

static int write_secret(const struct private_host *host, uint8_t secret[SECRET_BYTES])
{
    struct secret_file file = {SECRET_MAGIC, STATE_VERSION, {0}};
    char path[sizeof(host->folder) + sizeof(SECRET_FILE)];
    fill_random(file.secret, SECRET_BYTES);
    memcpy(secret, file.secret, SECRET_BYTES);
    snprintf(path, sizeof(path), "%s/" SECRET_FILE, host->folder);
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int error = file_write_at(fd, &file, sizeof(file), 0);
    close(fd);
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
    if (!mkdtemp(host->folder)) {
        log_error("cannot make a folder in /dev/shm: %s; mount a tmpfs there", strerror(errno));
        return false;
    }
    host->listener = unix_listen(host->address, SOCK_SEQPACKET);
    int error = host->listener < 0 ? host->listener : write_secret(host, ticket->seal);
    if (!error && pipe2(host->log, O_CLOEXEC | O_NONBLOCK) != 0)
        error = -errno;
    if (error) {
        log_error("cannot set up a private host in %s: %s", host->folder, strerror(-error));
        file_remove_tree(host->folder);
    }
    return !error;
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
    return false;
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
    pid_t pid = fork();
    if (pid == 0)
        become_host(host);
    host->pid = pid < 0 ? 0 : pid;
}

static bool has_ended(struct private_host *host)
{
    if (host->pid && waitpid(host->pid, NULL, WNOHANG) != 0)
        host->pid = 0;
    return host->pid == 0;
}

int private_host_stat(struct private_host *host)
{
    char request[64];
    snprintf(request, sizeof(request), "{\"protocol\": %d, \"op\": \"stat\"}", CONTROL_PROTOCOL);
    int fds[MESSAGE_MAX_FDS] = {-1};
    char ignored[64];
    struct pollfd answer = {unix_connect(host->address, SOCK_SEQPACKET), POLLIN, 0};
    message_send(answer.fd, request, strlen(request), NULL, 0);
    for (uint64_t end_ns = now_ns() + STAT_PATIENCE_NS; !has_ended(host) && now_ns() < end_ns;) {
        if (poll(&answer, 1, 20) > 0) {
            message_receive(answer.fd, ignored, sizeof(ignored), fds);
            break;
        }
    }
    close(answer.fd);
    return fds[0];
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
    for (uint64_t end_ns = now_ns() + STOP_PATIENCE_NS; !has_ended(host); sleep_ns(MILLISECONDS(1)))
        if (now_ns() > end_ns)
            kill(host->pid, SIGKILL);
    private_host_pass_log_on(host, to_syslog);
    file_remove_tree(host->folder);
}
