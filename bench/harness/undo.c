#include "harness/undo.h"

#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define WATCHDOG_FD 3

struct order {
    enum {
        ORDER_PUSH,
        ORDER_UNDO
    } kind;
    unsigned change;
    undo_action *action; /* valid in the watchdog, which is a fork */
    char subject[PATH_MAX];
    char detail[64];
};

struct change {
    struct order order;
    struct change *older;
};

static const int fatal_signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
static int watchdog_socket = -1;
static pid_t watchdog_pid;
static pid_t benchmark_pid;

static void settle(struct change **link)
{
    struct change *change = *link;
    change->order.action(change->order.subject, change->order.detail);
    *link = change->older;
    free(change);
}

static void obey(struct change **newest, const struct order *order)
{
    if (order->kind == ORDER_PUSH) {
        struct change *change = must_allocate(1, sizeof(*change));
        *change = (struct change){*order, *newest};
        *newest = change;
        return;
    }
    struct change **link = newest;
    while (*link && (*link)->order.change != order->change)
        link = &(*link)->older;
    if (*link)
        settle(link);
}

static _Noreturn void run_watchdog(int socket)
{
    setsid();
    for (size_t i = 0; i < COUNT_OF(fatal_signals); i++)
        signal(fatal_signals[i], SIG_IGN);
    dup2(socket, WATCHDOG_FD);
    closefrom(WATCHDOG_FD + 1);

    struct change *newest = NULL;
    struct order order;
    while (TEMP_FAILURE_RETRY(recv(WATCHDOG_FD, &order, sizeof(order), 0)) == sizeof(order)) {
        obey(&newest, &order);
        send(WATCHDOG_FD, "", 1, MSG_NOSIGNAL);
    }
    while (newest)
        settle(&newest);
    _exit(0);
}

static void undo_everything(void)
{
    if (getpid() != benchmark_pid)
        return;
    shutdown(watchdog_socket, SHUT_WR);
    waitpid(watchdog_pid, NULL, 0);
}

static void on_fatal_signal(int number)
{
    undo_everything();
    signal(number, SIG_DFL);
    raise(number);
}

static void start_watchdog(void)
{
    int ends[2];
    signal(SIGPIPE, SIG_IGN);
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends))
        log_fatal("cannot make a socket for the watchdog: %s", strerror(errno));
    watchdog_pid = fork();
    if (watchdog_pid < 0)
        log_fatal("cannot start the watchdog: %s", strerror(errno));
    if (watchdog_pid == 0) {
        close(ends[0]);
        run_watchdog(ends[1]);
    }
    close(ends[1]);
    watchdog_socket = ends[0];
    benchmark_pid = getpid();
    atexit(undo_everything);
    for (size_t i = 0; i < COUNT_OF(fatal_signals); i++) {
        if (signal(fatal_signals[i], on_fatal_signal) == SIG_IGN)
            signal(fatal_signals[i], SIG_IGN); /* as under nohup */
    }
}

static void tell_watchdog(const struct order *order)
{
    char done;
    if (watchdog_socket < 0)
        start_watchdog();
    if (TEMP_FAILURE_RETRY(send(watchdog_socket, order, sizeof(*order), MSG_NOSIGNAL)) < 0 ||
        TEMP_FAILURE_RETRY(recv(watchdog_socket, &done, 1, 0)) != 1)
        log_fatal("the watchdog has gone; look for leftovers in /proc/swaps and in ps");
}

unsigned undo_push(undo_action *action, const char *subject, const char *detail)
{
    static unsigned changes;
    struct order order = {.kind = ORDER_PUSH, .change = ++changes, .action = action};
    snprintf(order.subject, sizeof(order.subject), "%s", subject);
    snprintf(order.detail, sizeof(order.detail), "%s", detail);
    tell_watchdog(&order);
    return order.change;
}

void undo_now(unsigned change)
{
    if (change)
        tell_watchdog(&(struct order){.kind = ORDER_UNDO, .change = change});
}

static void remove_folder(const char *path, const char *unused)
{
    (void)unused;
    int error = file_remove_tree(path);
    if (error)
        log_warning("cannot remove %s: %s", path, strerror(-error));
}

static char *make_folder(const char *parent, unsigned *change)
{
    char *folder = must_format("%s/memblade-bench-XXXXXX", parent);
    if (!mkdtemp(folder))
        log_fatal("cannot make a folder in %s: %s", parent, strerror(errno));
    *change = undo_push(remove_folder, folder, "");
    return folder;
}

char *scratch_path(const char *suffix)
{
    static char *folder;
    static unsigned paths, change;
    if (!folder) {
        /* Sockets live here, and their paths must be short. */
        const char *parent = getenv("TMPDIR");
        bool usable = parent && parent[0] == '/' && strlen(parent) <= 50;
        folder = make_folder(usable ? parent : "/tmp", &change);
    }
    return must_format("%s/%u-%s", folder, ++paths, suffix);
}

char *scratch_ram_folder(unsigned *change)
{
    return make_folder("/dev/shm", change);
}
