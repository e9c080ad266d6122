#include "host/host.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/fault_points.h"
#include "base/log.h"
#include "base/units.h"
#include "base/userfaultfd.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/frames.h"
#include "host/listener.h"
#include "host/recovery.h"
#include "host/report.h"
#include "host/vault_settings.h"
#include "service/metrics.h"
#include "service/notify.h"

struct signals {
    struct watch watch;
    struct host *host;
    void (*reload)(struct host *host);
};

static void on_signal(struct watch *watch, uint32_t events)
{
    (void)events;
    struct signals *signals = CONTAINER_OF(watch, struct signals, watch);
    struct host *host = signals->host;
    struct signalfd_siginfo signal;
    if (read(watch->fd, &signal, sizeof(signal)) != sizeof(signal))
        return;
    if (signal.ssi_signo != SIGHUP) {
        host->stopping = true;
        loop_unwatch(host->loop, watch);
    } else if (host->balance.timer.expired) {
        signals->reload(host);
    } else {
        log_warning("SIGHUP is ignored while the host starts; send it again");
    }
}

static int catch_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    return signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
}

/* A blade that hands pages back must not get us killed: it has other ways to save them. */
static bool take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page)
{
    return !pressure_is_dire(CONTAINER_OF(owner, struct host, vault_owner)) &&
           frames_take_back(owner, tag, deposit, page);
}

static void allow_many_descriptors(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static json_t *describe(void *host)
{
    return report_host(host);
}

static bool serve(struct host *host)
{
    const struct host_options *options = host->options;
    struct metrics *metrics = NULL;
    if (options->metrics &&
        !(metrics = metrics_start(host->loop, options->metrics, METRICS_HOST, describe, host)))
        return false;
    balance_start(host);
    log_info("listening on %s, with %s of local memory%s", options->listen,
             format_size(host->limit_pages * PAGE_BYTES).text,
             options->local_bytes == LOCAL_AUTO ? " for now (--local auto)" : "");
    notify_ready();
    while (!host->stopping)
        loop_step(host->loop, SECONDS(3600));
    metrics_stop(metrics);
    balance_sweep(host);
    return true;
}

/* Guests that are still running keep their files, for the next host. Returns whether none is. */
static bool shut_down(struct host *host, bool recovered)
{
    struct guest *guest;
    listeners_close(host);
    TAILQ_FOREACH (guest, &host->guests, link)
        connection_end(guest);
    if (host->guest_count > 0)
        log_info("%zu guests wait for the next host", host->guest_count);
    upkeep_finish(host);
    bool unneeded = vault_close(host->vault, recovered && host->guest_count == 0);
    frames_abandon_evictions(host);
    while ((guest = TAILQ_FIRST(&host->guests)) || (guest = TAILQ_FIRST(&host->retired)))
        guest_detach(guest);
    for (struct group *group; (group = TAILQ_FIRST(&host->groups));)
        group_detach(group);
    return unneeded;
}

static bool run(struct host *host)
{
    if (!state_open(&host->state, host->options))
        return false;
    struct vault_options stores = vault_settings(host->options);
    if (listeners_open(host))
        host->vault = vault_open(host->loop, &stores, host->state.path, &host->vault_owner);
    if (!host->vault) {
        listeners_close(host);
        state_close(&host->state, true);
        return false;
    }
    bool recovered = recover_guests(host);
    bool served = recovered && serve(host);
    state_close(&host->state, shut_down(host, recovered));
    return served;
}

int host_main(const struct host_options *options, void (*reload)(struct host *host))
{
    log_set_quiet(options->is_private);
    allow_many_descriptors();
    struct host host = {
        .options = &host.settings,
        .settings = *options,
        .loop = loop_create(),
        .vault_owner = {take_back},
        .device = open(USERFAULTFD_DEVICE, O_RDWR | O_CLOEXEC),
        .pressure.yield = 1,
        .collisions = fault_point(getenv(FAULTS_VARIABLE), "hash-collision"),
        .departed = json_array(),
        .unmanaged = json_array(),
    };
    TAILQ_INIT(&host.guests);
    TAILQ_INIT(&host.retired);
    TAILQ_INIT(&host.groups);
    TAILQ_INIT(&host.callers);
    struct signals signals = {{.fd = catch_signals(), .ready = on_signal}, &host, reload};
    loop_watch(host.loop, &signals.watch, EPOLLIN);
    upkeep_start(&host);
    bool succeeded = run(&host);
    pressure_finish(&host);
    json_decref(host.rules);
    json_decref(host.departed);
    json_decref(host.unmanaged);
    loop_destroy(host.loop);
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
