#include "blade/server.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/clock.h"
#include "base/log.h"

#define DEFAULT_MAX_CONNECTIONS 1024
#define MAX_SPIN MICROSECONDS(100) /* a longer wait is the blade's job, not a spinning reader's */
#define MAX_PAGE_DELAY SECONDS(1)

static bool parse_listeners(const struct blade_options *options, struct wire_uri *uris)
{
    for (size_t i = 0; i < options->listen_count; i++) {
        if (!wire_uri_parse(options->listen[i], &uris[i]))
            return false;
        if (uris[i].transport != WIRE_SHM && !options->key_file && !options->insecure) {
            log_error("%s would be open to anybody: make a key with `memblade keygen FILE` and "
                      "pass --key-file FILE, or pass --insecure on a trusted link",
                      options->listen[i]);
            return false;
        }
    }
    return true;
}

static bool check_options(const struct server *server)
{
    const struct blade_options *options = &server->options;
    if (options->latency_ns > MAX_PAGE_DELAY ||
        link_delay_ns(options, PAGE_BYTES) > MAX_PAGE_DELAY) {
        log_error("--latency and --bandwidth make one page take more than a second: did you leave "
                  "out a unit, as in 4us and 1GB/s?");
        return false;
    }
    if (options->backing && options->state_dir) {
        log_error("--backing and --state-dir both say where the pool lives: give one");
        return false;
    }
    char *problem = admin_check_capacity(server, options->capacity_bytes);
    bool is_fine = !problem;
    if (problem)
        log_error("%s", problem);
    free(problem);
    return is_fine;
}

static struct account *find_account(void *user, const struct arena_keyspace *record)
{
    struct known_host *host = hosts_find(user, record->tenant, record->host_id);
    if (!host)
        host = hosts_add(user, record->tenant, record->host_id, record->host_name);
    return &host->account;
}

static bool open_pool(struct server *server)
{
    const struct blade_options *options = &server->options;
    if (options->state_dir && mkdir(options->state_dir, 0700) && errno != EEXIST) {
        log_error("cannot create %s: %s", options->state_dir, strerror(errno));
        return false;
    }
    struct pool_options pool = {.backing = options->backing     ? options->backing
                                           : options->state_dir ? options->state_dir
                                                                : server->saved.path,
                                .capacity_bytes = options->capacity_bytes,
                                .read_delay_ns = link_delay_ns(options, PAGE_BYTES),
                                .find_account = find_account,
                                .user = server};
    if (!pool_open(&server->pool, &pool))
        return false;
    server->offers_direct_reads = !server->pool.shared && options->latency_ns <= MAX_SPIN &&
                                  pool.read_delay_ns - options->latency_ns <= MAX_SPIN;
    return check_options(server); /* again: the backing may limit the capacity */
}

static bool open_listeners(struct server *server, const struct wire_uri *uris)
{
    for (size_t i = 0; i < server->options.listen_count; i++) {
        server->listeners[i] = listener_open(server, server->options.listen[i], &uris[i]);
        if (!server->listeners[i])
            return false;
    }
    return true;
}

static void find_saved_pool(struct server *server)
{
    const struct blade_options *options = &server->options;
    for (size_t i = 0; i < options->listen_count && !server->saved.path; i++)
        saved_find(&server->saved, options->listen[i]);
}

/* Once the addresses are ours, the last blade has finished saving. */
static bool open_without_backing(struct server *server, const struct wire_uri *uris)
{
    if (!open_listeners(server, uris))
        return false;
    find_saved_pool(server);
    if (server->saved.path)
        log_info("serving the pages that the last blade left in %s", server->saved.path);
    return open_pool(server);
}

static bool open_with_backing(struct server *server, const struct wire_uri *uris)
{
    if (!open_pool(server) || !open_listeners(server, uris))
        return false;
    if (server->pool.totals.pages == 0)
        find_saved_pool(server);
    if (server->saved.path)
        log_warning("the last blade at this address left pages in %s, which this one does not "
                    "serve: pass that as --state-dir, or move its files to yours",
                    server->saved.path);
    saved_close(&server->saved, false);
    return true;
}

bool server_open(struct server *server, struct loop *loop, const struct blade_options *options)
{
    *server = (struct server){
        .options = *options, .loop = loop, .is_embedded = getenv(BLADE_EMBEDDED_VARIABLE)};
    TAILQ_INIT(&server->connections);
    TAILQ_INIT(&server->hosts);
    if (!options->max_connections)
        server->options.max_connections = DEFAULT_MAX_CONNECTIONS;
    struct wire_uri uris[BLADE_MAX_LISTENERS];
    if (!parse_listeners(options, uris) || !check_options(server))
        return false;
    server->keys = options->key_file ? wire_keys_open(options->key_file, true) : NULL;
    bool has_backing = options->backing || options->state_dir;
    if ((options->key_file && !server->keys) ||
        !(has_backing ? open_with_backing : open_without_backing)(server, uris))
        return false;
    room_refresh(server);
    hosts_rebalance(server);
    upkeep_schedule_expiry(server);
    return true;
}

void server_close_connections(struct server *server)
{
    while (!TAILQ_EMPTY(&server->connections))
        connection_close(TAILQ_FIRST(&server->connections));
}

void server_close(struct server *server)
{
    server_close_connections(server);
    for (size_t i = 0; i < BLADE_MAX_LISTENERS; i++)
        if (server->listeners[i])
            listener_close(server->listeners[i]);
    bool is_spent = server->stop.is_complete && server->pool.totals.pages == 0;
    pool_close(&server->pool);
    saved_close(&server->saved, is_spent);
    for (struct known_host *host = TAILQ_FIRST(&server->hosts), *next; host; host = next) {
        next = TAILQ_NEXT(host, link);
        free(host);
    }
    struct timer *timers[] = {&server->rebalance, &server->tick, &server->tidy, &server->expiry,
                              &server->stop.timer};
    for (size_t i = 0; i < COUNT_OF(timers); i++)
        loop_stop_timer(server->loop, timers[i]);
    wire_keys_close(server->keys);
}
