/* The blade as a process: its limits, its signals and its loop. */
#include "blade/blade.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "blade/server.h"
#include "service/metrics.h"
#include "service/notify.h"

struct stopper {
    struct watch watch;
    struct server *server;
};

static void on_signal(struct watch *watch, uint32_t events)
{
    (void)events;
    struct signalfd_siginfo signal;
    if (read(watch->fd, &signal, sizeof(signal)) == sizeof(signal))
        stop_ask(CONTAINER_OF(watch, struct stopper, watch)->server);
}

static int open_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    /* A terminal that closes stops it in the same careful way, unless nohup says otherwise. */
    struct sigaction hangup;
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler != SIG_IGN)
        sigaddset(&signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a file that may not grow is a full blade */
    int fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
    if (fd < 0)
        log_fatal("cannot watch for signals: %s", strerror(errno));
    return fd;
}

static void raise_limit(int resource)
{
    struct rlimit limit;
    if (getrlimit((unsigned)resource, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit((unsigned)resource, &limit);
    }
}

static json_t *describe(void *server)
{
    return admin_describe(server, NULL);
}

static bool serve(struct server *server)
{
    const struct blade_options *options = &server->options;
    struct metrics *metrics = NULL;
    if (options->metrics) {
        metrics = metrics_start(server->loop, options->metrics, METRICS_BLADE, describe, server);
        if (!metrics)
            return false;
    }
    if (server->pool.totals.pages > 0)
        log_info("recovered %" PRIu64 " pages", server->pool.totals.pages);
    for (size_t i = 0; i < options->listen_count; i++)
        log_info("serving %s on %s", format_size(options->capacity_bytes).text, options->listen[i]);
    notify_ready();
    while (!server->stop.is_complete)
        loop_step(server->loop, SECONDS(86400));
    metrics_stop(metrics);
    return true;
}

int blade_main(const struct blade_options *options)
{
    log_set_quiet(options->quiet);
    raise_limit(RLIMIT_NOFILE);
    raise_limit(RLIMIT_MEMLOCK);
    if (options->latency_ns || options->bytes_per_second)
        prctl(PR_SET_TIMERSLACK, 1UL); /* the default would add 50 us to each emulated delay */
    struct loop *loop = loop_create();
    if (!options->no_priority)
        loop_raise_priority(loop, PRIORITY_BLADE, NULL, NULL);
    struct server server;
    struct stopper stopper = {{.fd = open_signals(), .ready = on_signal}, &server};
    loop_watch(loop, &stopper.watch, EPOLLIN);
    bool served = server_open(&server, loop, options) && serve(&server);
    server_close(&server);
    loop_destroy(loop);
    close(stopper.watch.fd);
    return served ? EXIT_SUCCESS : EXIT_FAILURE;
}
