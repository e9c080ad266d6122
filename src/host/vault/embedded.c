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
#include "blade/blade.h"
#include "host/vault/footprint.h"
#include "host/vault/internal.h"

#define START_PATIENCE_NS SECONDS(20)
#define STOP_PATIENCE_MS 2000
#define HEALTHY_AFTER_NS SECONDS(1)
#define FIRST_RESTART_DELAY_NS MILLISECONDS(1)
#define MAX_FAILURES 6 /* in a row; after that it is started only for a read that waits */
#define LAST_RESORT_NS SECONDS(5)
#define LOCK_FD 3

struct embedded {
    struct vault *vault;
    struct link *link;
    char *program;
    char **argv;
    size_t first_given; /* in `argv` */
    char **environment;
    char *folder;
    char *socket;
    char *lock;
    bool has_backing;
    pid_t pid;
    struct watch process; /* a pidfd */
    struct timer restart;
    uint64_t started_ns;
    unsigned failures;
    bool has_answered; /* since it was started */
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

bool embedded_has_failed(const struct vault *vault)
{
    const struct embedded *embedded = vault->embedded;
    return embedded && embedded->failures >= MAX_FAILURES && !link_is_up(embedded->link);
}

static void restart_later(struct embedded *embedded)
{
    uint64_t delay_ns = LAST_RESORT_NS;
    if (++embedded->failures < MAX_FAILURES)
        delay_ns = FIRST_RESTART_DELAY_NS << 2 * embedded->failures;
    if (embedded->failures == MAX_FAILURES)
        log_error("the embedded blade has failed %d times in a row, so pages stay local; remove "
                  "the cause, then send the host SIGHUP",
                  MAX_FAILURES);
    if (embedded->failures > 1)
        embedded->link->awaited_until_ns = 0;
    loop_start_timer(embedded->vault->loop, &embedded->restart, delay_ns);
    links_review_soon(embedded->vault);
}

static void spawn(struct embedded *embedded)
{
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
    embedded->pid = child;
    embedded->has_answered = false;
    embedded->started_ns = now_ns();
    if (embedded->failures < MAX_FAILURES)
        embedded->link->awaited_until_ns = embedded->started_ns + START_PATIENCE_NS;
    loop_watch(embedded->vault->loop, &embedded->process, EPOLLIN);
}

static void restart(struct timer *timer)
{
    struct embedded *embedded = CONTAINER_OF(timer, struct embedded, restart);
    if (embedded->failures < MAX_FAILURES || tasks_waiting_reads(embedded->vault) > 0)
        spawn(embedded);
    else if (link_pages(embedded->link) > 0)
        loop_start_timer(embedded->vault->loop, timer, HEALTHY_AFTER_NS);
}

void embedded_try_again(struct vault *vault)
{
    struct embedded *embedded = vault->embedded;
    if (!embedded || embedded->process.active)
        return;
    embedded->failures = 0;
    loop_start_timer(vault->loop, &embedded->restart, 0);
}

/* logind may remove the state folder, and the host then puts back all but the socket. */
void embedded_review(struct vault *vault)
{
    struct embedded *embedded = vault->embedded;
    if (link_is_up(embedded->link)) {
        embedded->has_answered = true;
        return;
    }
    if (!embedded->process.active || !embedded->has_answered || access(embedded->socket, F_OK) == 0)
        return;
    char *identity = must_format("%s/" BLADE_IDENTITY_FILE, embedded->folder);
    if (embedded->has_backing || link_pages(embedded->link) == 0 || access(identity, F_OK) == 0)
        pidfd_send_signal(embedded->process.fd, SIGKILL, NULL, 0);
    else
        loop_start_timer(vault->loop, &vault->review, HEALTHY_AFTER_NS);
    free(identity);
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
    log_warning("the embedded blade %s %d", exited ? "exited with status" : "was killed by signal",
                info.si_status);
    if (embedded->has_answered && now_ns() - embedded->started_ns > HEALTHY_AFTER_NS)
        embedded->failures = 0;
    /* One that worked until somebody killed it is slowed down, but never given up. */
    if (embedded->has_answered && !exited && info.si_status == SIGKILL)
        embedded->failures = (unsigned)min_u64(embedded->failures, MAX_FAILURES - 3);
    restart_later(embedded);
}

static const char *find_option(char **arguments, const char *prefix)
{
    for (; arguments && *arguments; arguments++)
        if (starts_with(*arguments, prefix))
            return *arguments;
    return NULL;
}

const char *embedded_backing(char **arguments)
{
    const char *option = find_option(arguments, "--backing=");
    return option ? option : "";
}

char **embedded_arguments(const struct vault *vault)
{
    return vault->embedded ? vault->embedded->argv + vault->embedded->first_given : NULL;
}

static void build_argv(struct embedded *embedded, char **arguments)
{
    size_t given = 0;
    while (arguments && arguments[given])
        given++;
    char **next = embedded->argv = must_allocate(given + 8, sizeof(char *));
    *next++ = must_format("memblade");
    *next++ = must_format("blade");
    *next++ = must_format("--quiet");
    *next++ = must_format("--listen=shm:%s", embedded->socket);
    if (embedded->vault->no_priority)
        *next++ = must_format("--no-priority");
    if (!embedded->has_backing)
        *next++ = must_format("--state-dir=%s", embedded->folder);
    if (!find_option(arguments, "--capacity="))
        *next++ =
            must_format("--capacity=%" PRIu64, (uint64_t)sysconf(_SC_PHYS_PAGES) * PAGE_BYTES);
    embedded->first_given = (size_t)(next - embedded->argv);
    for (size_t i = 0; i < given; i++)
        *next++ = must_format("%s", arguments[i]);
}

/* Only the host may tell the service manager that it is ready. */
static char **own_environment(void)
{
    size_t count = 0;
    while (environ[count])
        count++;
    char **kept = must_allocate(count + 2, sizeof(char *));
    char **next = kept;
    *next++ = (char *)BLADE_EMBEDDED_VARIABLE "=1";
    for (size_t i = 0; i < count; i++)
        if (!starts_with(environ[i], "NOTIFY_SOCKET="))
            *next++ = environ[i];
    return kept;
}

/* The state folder's path may be spelled in another way than last time. */
bool embedded_is_at(const struct vault *vault, const char *name)
{
    const char *slash = strrchr(name, '/');
    if (!starts_with(name, "shm:") || !slash || strcmp(slash, "/blade.sock") != 0)
        return false;
    const char *path = name + strlen("shm:");
    char *folder = must_format("%.*s/", (int)(slash - path), path);
    char *lock = must_format("%s/blade.lock", vault->state_dir);
    struct stat theirs;
    struct stat ours;
    bool is_ours = stat(folder, &theirs) == 0 && stat(vault->state_dir, &ours) == 0 &&
                   theirs.st_dev == ours.st_dev && theirs.st_ino == ours.st_ino &&
                   access(lock, F_OK) == 0;
    free(folder);
    free(lock);
    return is_ours;
}

static bool add_link(struct embedded *embedded, int blade)
{
    if (mkdir(embedded->folder, 0700) && errno != EEXIST) {
        log_error("cannot create %s: %s", embedded->folder, strerror(errno));
        return false;
    }
    char *uri = must_format("shm:%s", embedded->socket);
    struct link *link = embedded->link = link_add(embedded->vault, uri, uri);
    free(uri);
    if (!link)
        return false;
    link->is_embedded = true;
    if (blade != NO_BLADE)
        link_bind(link, blade);
    if (link_open(link))
        return true;
    link_remove(link);
    return false;
}

bool embedded_start(struct vault *vault, char **arguments, int blade)
{
    const char *state_dir = vault->state_dir;
    struct embedded *embedded = vault->embedded = must_allocate(1, sizeof(*embedded));
    *embedded = (struct embedded){
        .vault = vault,
        .program = companion_path("memblade-tool"),
        .environment = own_environment(),
        .folder = must_format("%s/blade", state_dir),
        .socket = must_format("%s/blade.sock", state_dir),
        .lock = must_format("%s/blade.lock", state_dir),
        .has_backing = embedded_backing(arguments)[0],
        .process.ready = blade_died,
        .restart.expired = restart,
    };
    build_argv(embedded, arguments);
    if (!embedded->program || !add_link(embedded, blade)) {
        embedded_stop(vault, vault->table.used == 0);
        return false;
    }
    spawn(embedded);
    return true;
}

void embedded_want(struct vault *vault)
{
    vault->embedded->link->is_retiring = false;
}

bool embedded_is_disposable(const struct embedded *embedded)
{
    return !embedded->has_backing;
}

void embedded_add_memory(const struct vault *vault, struct vault_memory *memory)
{
    const struct embedded *embedded = vault->embedded;
    if (!embedded)
        return;
    const char *option = embedded_backing(embedded_arguments(vault));
    memory->page_bytes +=
        footprint_of_files(option[0] ? strchr(option, '=') + 1 : embedded->folder);
    if (embedded->process.active)
        memory->overhead_bytes += footprint_of_process(embedded->pid);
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
