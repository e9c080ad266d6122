#include "host/caller.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/closer.h"
#include "base/log.h"

#define PATIENCE_NS SECONDS(10)

bool caller_is_operator(const struct caller *caller)
{
    return caller->credentials.uid == 0 || caller->credentials.uid == geteuid();
}

bool caller_has_spoken(const struct caller *caller)
{
    return caller->is_draining || caller->on_end;
}

void caller_keep(struct caller *caller, void (*on_end)(void *context), void *context)
{
    loop_stop_timer(caller->host->loop, &caller->deadline);
    caller->on_end = on_end;
    caller->context = context;
}

int caller_release(struct caller *caller)
{
    struct host *host = caller->host;
    int socket = caller->watch.fd;
    if (caller->is_draining)
        vault_stop_waiting(host->vault, &caller->drain);
    if (caller->on_end)
        caller->on_end(caller->context);
    loop_unwatch(host->loop, &caller->watch);
    loop_stop_timer(host->loop, &caller->deadline);
    TAILQ_REMOVE(&host->callers, caller, link);
    host->caller_count--;
    free(caller);
    return socket;
}

void caller_close(struct caller *caller)
{
    closer_hang_up(caller_release(caller));
}

void caller_refuse(struct caller *caller)
{
    caller->host->refused_peers++;
    caller_close(caller);
}

static size_t count_silent_from(const struct caller *first)
{
    size_t count = 0;
    for (const struct caller *caller = first; caller; caller = TAILQ_NEXT(caller, link))
        count += caller->credentials.uid == first->credentials.uid && !caller_has_spoken(caller);
    return count;
}

/* The oldest of the user who has the most, so that one user's cannot keep another's out. */
void callers_make_way(struct host *host)
{
    struct caller *caller, *chosen = NULL;
    size_t most = 0, left = host->caller_count;
    for (caller = TAILQ_FIRST(&host->callers); caller && left-- > most;
         caller = TAILQ_NEXT(caller, link)) {
        size_t count = caller_has_spoken(caller) ? 0 : count_silent_from(caller);
        chosen = count > most ? caller : chosen;
        most = max_u64(most, count);
    }
    if (chosen)
        caller_refuse(chosen);
}

static void on_deadline(struct timer *timer)
{
    caller_refuse(CONTAINER_OF(timer, struct caller, deadline));
}

struct caller *caller_add(struct host *host, int socket, struct ucred credentials,
                          void (*on_message)(struct watch *watch, uint32_t events))
{
    if (host->caller_count >= quota_most_callers())
        callers_make_way(host);
    struct caller *caller = must_allocate(1, sizeof(*caller));
    *caller = (struct caller){.host = host,
                              .watch = {.fd = socket, .ready = on_message},
                              .deadline.expired = on_deadline,
                              .credentials = credentials};
    TAILQ_INSERT_TAIL(&host->callers, caller, link);
    host->caller_count++;
    loop_watch(host->loop, &caller->watch, EPOLLIN);
    loop_start_timer(host->loop, &caller->deadline, PATIENCE_NS);
    return caller;
}
