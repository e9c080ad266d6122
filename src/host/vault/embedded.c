/* The blade that a host runs for itself when it is given none.
 *
 * The kernel kills it when the host dies, and its arenas stay in the state folder. It holds a lock
 * there for as long as it lives, so its successor starts only once it has really gone.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/pidfd.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/paths.h"
#include "host/vault/internal.h"

#define START_PATIENCE_NS SECONDS(20)
#define STOP_PATIENCE_MS 2000
#define HEALTHY_AFTER_NS SECONDS(1)
#define MAX_RESTART_DELAY_NS SECONDS(5)
#define LOCK_FD 3

struct embedded {
    struct vault *vault;
    struct link *link;
    char *program;
    char **argv;
    char **environment;
    char *folder;
    char *socket;
    char *lock;
    bool has_backing;
    struct watch process; /* a pidfd */
    struct timer restart;
    uint64_t started_ns;
    uint64_t restart_delay_ns;
};

/* The host has threads, so only system calls are safe here. */
static _Noreturn void become_blade(const struct embedded *embedded, pid_t host)
{
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != host)
        _exit(EXIT_FAILURE);
    setsid(); /* a terminal's Ctrl-C is not for it */
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    close_range(LOCK_FD, ~0U, 0);
    int lock = open(embedded->lock, O_RDWR | O_CREAT | O_NOFOLLOW, 0600);
    if (lock < 0 || flock(lock, LOCK_EX))
        _exit(EXIT_FAILURE);
    unlink(embedded->socket);
    execve(embedded->program, embedded->argv, embedded->environment);
    _exit(127);
}

static void restart_later(struct embedded *embedded)
{
    loop_start_timer(embedded->vault->loop, &embedded->restart, embedded->restart_delay_ns);
    embedded->restart_delay_ns =
        min_u64(2 * embedded->restart_delay_ns + MILLISECONDS(20), MAX_RESTART_DELAY_NS);
}

static void spawn(struct timer *timer)
{
    struct embedded *embedded = CONTAINER_OF(timer, struct embedded, restart);
    pid_t host = getpid();
    pid_t child = fork();
    if (child == 0)
        become_blade(embedded, host);
    embedded->process.fd = child < 0 ? -1 : pidfd_open(child, 0);
    if (embedded->process.fd < 0) {
        log_warning("cannot start the embedded blade: %s", strerror(errno));
        if (child > 0 && kill(child, SIGKILL) == 0)
            waitpid(child, NULL, 0);
        restart_later(embedded);
        return;
    }
    embedded->started_ns = now_ns();
    embedded->link->awaited_until_ns = embedded->started_ns + START_PATIENCE_NS;
    loop_watch(embedded->vault->loop, &embedded->process, EPOLLIN);
}

static siginfo_t reap(struct embedded *embedded)
{
    siginfo_t info = {0};
    waitid(P_PIDFD, (id_t)embedded->process.fd, &info, WEXITED);
    loop_unwatch(embedded->vault->loop, &embedded->process);
    close(embedded->process.fd);
    return info;
}

static void blade_died(struct watch *watch, uint32_t events)
{
    (void)events;
    struct embedded *embedded = CONTAINER_OF(watch, struct embedded, process);
    siginfo_t info = reap(embedded);
    bool exited = info.si_code == CLD_EXITED;
    log_warning("the embedded blade %s %d; starting it again",
                exited ? "exited with status" : "was killed by signal", info.si_status);
    if (!exited || now_ns() - embedded->started_ns > HEALTHY_AFTER_NS)
        embedded->restart_delay_ns = MILLISECONDS(1);
    else
        embedded->link->awaited_until_ns = 0;
    restart_later(embedded);
}

static bool has_option(char **arguments, const char *prefix)
{
    for (; arguments && *arguments; arguments++)
        if (strncmp(*arguments, prefix, strlen(prefix)) == 0)
            return true;
    return false;
}

static void build_argv(struct embedded *embedded, char **arguments)
{
    size_t given = 0;
    while (arguments && arguments[given])
        given++;
    char **next = embedded->argv = must_allocate(given + 7, sizeof(char *));
    *next++ = must_format("memblade");
    *next++ = must_format("blade");
    *next++ = must_format("--quiet");
    *next++ = must_format("--listen=shm:%s", embedded->socket);
    if (!embedded->has_backing)
        *next++ = must_format("--state-dir=%s", embedded->folder);
    if (!has_option(arguments, "--capacity="))
        *next++ =
            must_format("--capacity=%" PRIu64, (uint64_t)sysconf(_SC_PHYS_PAGES) * PAGE_BYTES);
    for (size_t i = 0; i < given; i++)
        *next++ = must_format("%s", arguments[i]);
}

/* Only the host may tell the service manager that it is ready. */
static char **own_environment(void)
{
    size_t count = 0;
    while (environ[count])
        count++;
    char **kept = must_allocate(count + 1, sizeof(char *));
    char **next = kept;
    for (size_t i = 0; i < count; i++)
        if (strncmp(environ[i], "NOTIFY_SOCKET=", strlen("NOTIFY_SOCKET=")) != 0)
            *next++ = environ[i];
    return kept;
}

bool embedded_start(struct vault *vault, char **arguments, const char *state_dir)
{
    struct embedded *embedded = vault->embedded = must_allocate(1, sizeof(*embedded));
    *embedded = (struct embedded){
        .vault = vault,
        .program = companion_path("memblade-tool"),
        .environment = own_environment(),
        .folder = must_format("%s/blade", state_dir),
        .socket = must_format("%s/blade.sock", state_dir),
        .lock = must_format("%s/blade.lock", state_dir),
        .has_backing = has_option(arguments, "--backing="),
        .process.ready = blade_died,
        .restart.expired = spawn,
    };
    build_argv(embedded, arguments);
    if (!embedded->program)
        return false;
    if (mkdir(embedded->folder, 0700) && errno != EEXIST) {
        log_error("cannot create %s: %s", embedded->folder, strerror(errno));
        return false;
    }
    char *uri = must_format("shm:%s", embedded->socket);
    embedded->link = link_add(vault, uri, uri);
    free(uri);
    embedded->link->is_embedded = true;
    spawn(&embedded->restart);
    return link_open(embedded->link);
}

bool embedded_is_disposable(const struct embedded *embedded)
{
    return !embedded->has_backing;
}

static void end_process(struct embedded *embedded, bool gently)
{
    struct pollfd ended = {.fd = embedded->process.fd, .events = POLLIN};
    if (gently && pidfd_send_signal(ended.fd, SIGTERM, NULL, 0) == 0)
        poll(&ended, 1, STOP_PATIENCE_MS);
    pidfd_send_signal(ended.fd, SIGKILL, NULL, 0);
    reap(embedded);
}

void embedded_stop(struct vault *vault, bool discard)
{
    struct embedded *embedded = vault->embedded;
    if (!embedded)
        return;
    loop_stop_timer(vault->loop, &embedded->restart);
    if (embedded->process.active)
        end_process(embedded, !discard || embedded->has_backing);
    if (discard) {
        file_remove_tree(embedded->folder);
        unlink(embedded->socket);
        unlink(embedded->lock);
    }
    for (char **argument = embedded->argv; *argument; argument++)
        free(*argument);
    free(embedded->argv);
    free(embedded->environment);
    free(embedded->program);
    free(embedded->folder);
    free(embedded->socket);
    free(embedded->lock);
    free(embedded);
    vault->embedded = NULL;
}
