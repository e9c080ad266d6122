/* Stopping a blade whose pool would end with it.
 *
 * It cuts every grant to nothing, which makes hosts of any version move their pages away. What is
 * left once they make no more progress is saved for the next blade at this address. If that cannot
 * be done either, it keeps serving: only one more signal makes it destroy pages.
 */
#include <inttypes.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "blade/saved.h"
#include "blade/server.h"

#define TICK_NS MILLISECONDS(50)
#define PATIENCE_TICKS 100
#define REPORT_TICKS 100
#define SAVE_AGAIN_NS SECONDS(1)

static uint64_t pages_of_connected_hosts(const struct server *server)
{
    uint64_t pages = 0;
    const struct known_host *host;
    TAILQ_FOREACH (host, &server->hosts, link)
        pages += host->writer ? host->account.pages : 0;
    return pages;
}

static bool is_handing_back(struct server *server)
{
    struct stop *stop = &server->stop;
    uint64_t pages = pages_of_connected_hosts(server);
    if (pages == 0 || stop->is_hurried || stop->has_failed)
        return false;
    if (stop->ticks++ % REPORT_TICKS == 0)
        log_warning(
            "stopping: handing %s back to hosts first; signal again to save it here instead",
            format_size(pages * PAGE_BYTES).text);
    stop->futile_ticks = pages < stop->pages_left ? 0 : stop->futile_ticks + 1;
    stop->pages_left = pages;
    return stop->futile_ticks < PATIENCE_TICKS;
}

static bool save(struct server *server)
{
    const char *problem = server->saved.path ? NULL : saved_check_room(&server->pool);
    if (!problem && !server->saved.path) {
        server_close_connections(server);
        problem = saved_write(&server->saved, &server->pool, server->options.listen[0]);
    }
    uint64_t pages = server->pool.totals.pages;
    if (!problem)
        log_warning("%" PRIu64 " pages stay in %s until this machine restarts; a blade with the "
                    "same --listen serves them again",
                    pages, server->saved.path);
    else if (!server->stop.has_failed)
        log_error("not stopping yet: hosts have not taken %" PRIu64 " pages back, and they cannot "
                  "be saved in %s: %s. Make room or start their hosts; or signal again to "
                  "destroy them",
                  pages, saved_parent(), problem);
    server->stop.has_failed = problem != NULL;
    return !problem;
}

static void advance(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, stop.timer);
    if (is_handing_back(server))
        loop_start_timer(server->loop, timer, TICK_NS);
    else if (server->pool.totals.pages == 0 || save(server))
        server->stop.is_complete = true;
    else
        loop_start_timer(server->loop, timer, SAVE_AGAIN_NS);
}

void stop_ask(struct server *server)
{
    struct stop *stop = &server->stop;
    if (stop->has_failed)
        log_warning("destroying %" PRIu64 " pages, as told", server->pool.totals.pages);
    if (stop->has_failed || server->options.backing || server->options.state_dir) {
        stop->is_complete = true;
        return;
    }
    stop->is_hurried = stop->is_asked;
    stop->is_asked = true;
    stop->timer.expired = advance;
    loop_start_timer(server->loop, &stop->timer, 0);
    hosts_divide(server);
    hosts_rebalance(server);
}
