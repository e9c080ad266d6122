/* Starting an export, and its main loop. */
#include <limits.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/spin.h"
#include "base/swap_safety.h"
#include "base/units.h"
#include "export/blocks.h"
#include "export/direct.h"
#include "export/link.h"
#include "export/server.h"
#include "service/notify.h"

#define NEEDED_DESCRIPTORS 128
#define EXIT_BAD_USAGE 2

static bool is_stopping;

static const char *check_options(const struct export_options *options)
{
    if (options->forget && !options->name && !options->listen)
        return "no export to forget; give its --name, as 'memblade stat' lists it";
    if (options->forget)
        return NULL;
    if (options->user)
        return "--user goes with --forget; an export belongs to the user who starts it";
    if (!options->listen)
        return "no socket to listen on; give one, as in: --listen /tmp/swap.sock";
    if (!options->size_bytes)
        return "no size; say how large the device is, as in: --size 8G";
    return options->size_bytes % PAGE_BYTES ? "--size is not a multiple of 4K; round it" : NULL;
}

static const char *write_name(const struct export_options *options, char name[NAME_ROOM])
{
    char folder[PATH_MAX] = "";
    if (options->name)
        return snprintf(name, NAME_ROOM, "%s", options->name) < NAME_ROOM
                   ? NULL
                   : "--name is longer than 127 bytes; shorten it";
    bool is_whole = options->listen[0] == '/';
    if ((!is_whole && !getcwd(folder, sizeof(folder))) ||
        snprintf(name, NAME_ROOM, "%s%s%s", folder, is_whole ? "" : "/", options->listen) >=
            NAME_ROOM)
        return "the whole path of --listen is too long to be the export's name; give a --name";
    return NULL;
}

static const char *find_owner(const char *user, uint32_t *owner)
{
    const struct passwd *entry = user ? getpwnam(user) : NULL;
    *owner = entry ? entry->pw_uid : geteuid();
    if (!user || entry)
        return NULL;
    char *end;
    unsigned long number = strtoul(user, &end, 10);
    *owner = (uint32_t)number;
    return *end || number != *owner ? "--user is no user's name or number" : NULL;
}

static const char *write_greeting(const struct export_options *options,
                                  struct export_greeting *greeting)
{
    const char *problem = check_options(options);
    problem = problem ? problem : write_name(options, greeting->name);
    problem = problem ? problem : find_owner(options->user, &greeting->owner);
    greeting->size_bytes = options->size_bytes;
    if (options->share && snprintf(greeting->group, GROUP_ROOM, "%s", options->share) >= GROUP_ROOM)
        return "--share is longer than 63 bytes; shorten it";
    return problem;
}

static void warn_of_risks(unsigned own_risks, const struct export_welcome *welcome)
{
    if (own_risks)
        log_warning("not safe as this machine's swap: the export %s",
                    swap_safety_advice(own_risks));
    if (welcome->swap_risks)
        log_warning("not safe as this machine's swap: the host %s",
                    swap_safety_advice(welcome->swap_risks));
    if (!(welcome->swap_risks & SWAP_RISK_NOT_LOCKED) && welcome->reserved_blocks < blocks_count())
        log_warning("not safe as this machine's swap beyond %s, for which the host has allocated "
                    "its tables; lower --size",
                    format_size(welcome->reserved_blocks * PAGE_BYTES).text);
    if (welcome->has_local_blade)
        log_warning("a blade is on the same machine: swapping to it frees only what it compresses "
                    "or stores once, and can deadlock when the whole machine is short of memory; "
                    "for this machine's swap, use a blade on another");
}

static void on_stop_signal(struct watch *watch, uint32_t events)
{
    (void)watch, (void)events;
    is_stopping = true;
}

static void catch_stop_signals(struct loop *loop)
{
    static struct watch watch = {.ready = on_stop_signal};
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    watch.fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    loop_watch(loop, &watch, EPOLLIN);
}

struct announcement {
    struct timer timer;
    struct loop *loop;
};

static void try_announcing(struct timer *timer)
{
    if (direct_host_is_preparing()) {
        loop_start_timer(CONTAINER_OF(timer, struct announcement, timer)->loop, timer,
                         MILLISECONDS(20));
        return;
    }
    log_info("ready");
    notify_ready();
}

/* Clients are served meanwhile, but swap should wait for the host's tables. */
static void announce_when_prepared(struct loop *loop)
{
    static struct announcement announcement;
    announcement = (struct announcement){{.expired = try_announcing}, loop};
    try_announcing(&announcement.timer);
}

/* While requests and answers come back to back, it stays awake for the next. */
static void serve(struct loop *loop, struct channel *channel)
{
    struct spinner spinner = {0};
    uint64_t awake_until_ns = 0;
    while (!is_stopping) {
        uint64_t now = now_ns();
        bool was_answered = blocks_collect(now);
        if (was_answered)
            server_advance();
        uint64_t patience_ns = blocks_submit(now);
        if (server_was_active() || was_answered)
            awake_until_ns = now + SPIN_NS;
        bool spins = now < awake_until_ns && spin_is_welcome(&spinner, now);
        /* After it stops watching, it looks for answers once more before it sleeps. */
        bool was_watching = channel->watching;
        if (spins != was_watching)
            atomic_store(&channel->watching, spins);
        if (spins)
            spin_give_way(&spinner, now_ns());
        if (spins || !was_watching)
            loop_step(loop, spins ? 0 : min_u64(patience_ns, SECONDS(3600)));
    }
}

static bool has_descriptors(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max;
    if (limit.rlim_max >= NEEDED_DESCRIPTORS && setrlimit(RLIMIT_NOFILE, &limit) == 0)
        return true;
    log_error("an export needs %d descriptors; raise `ulimit -n`", NEEDED_DESCRIPTORS);
    return false;
}

static bool run(const struct export_options *options, const struct export_greeting *greeting)
{
    if (!has_descriptors() || !server_can_open(options))
        return false;
    unsigned risks = swap_safety_begin();
    struct loop *loop = loop_create();
    struct export_welcome welcome;
    struct channel *channel = link_open(loop, options->host, *greeting, &welcome);
    if (!channel)
        return false;
    blocks_open(channel, options->size_bytes / PAGE_BYTES);
    warn_of_risks(risks, &welcome);
    catch_stop_signals(loop);
    bool is_open = server_open(loop, options, greeting->name);
    if (is_open) {
        log_info("serving %s on %s: %s, of which %s is stored", greeting->name, options->listen,
                 format_size(options->size_bytes).text,
                 format_size(welcome.stored_blocks * PAGE_BYTES).text);
        announce_when_prepared(loop);
        serve(loop, channel);
    }
    server_close();
    return is_open;
}

static bool forget(const char *host, const struct export_greeting *greeting)
{
    struct export_welcome welcome;
    if (!link_forget(host, *greeting, &welcome))
        return false;
    log_info("forgot %s, and freed its %s", greeting->name,
             format_size(welcome.stored_blocks * PAGE_BYTES).text);
    return true;
}

int export_main(const struct export_options *options)
{
    struct export_greeting greeting = {0};
    const char *problem = write_greeting(options, &greeting);
    if (problem) {
        log_error("%s", problem);
        return EXIT_BAD_USAGE;
    }
    signal(SIGPIPE, SIG_IGN);
    bool succeeded = options->forget ? forget(options->host, &greeting) : run(options, &greeting);
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
