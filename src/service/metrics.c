#include "service/metrics.h"

#include <dlfcn.h>
#include <errno.h>
#include <microhttpd.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "service/prometheus.h"

#define LIBRARY "libmicrohttpd.so.12"
#define MAX_CONNECTIONS 32U
#define IDLE_SECONDS 10U

#define HTTP_CALLS(CALL)                                                                           \
    CALL(start_daemon)                                                                             \
    CALL(stop_daemon)                                                                              \
    CALL(get_daemon_info)                                                                          \
    CALL(get_timeout)                                                                              \
    CALL(run)                                                                                      \
    CALL(create_response_from_buffer)                                                              \
    CALL(add_response_header)                                                                      \
    CALL(queue_response)                                                                           \
    CALL(destroy_response)

/* Loaded on demand: it brings nine more libraries, which would slow the start of every command. */
struct http {
#define DECLARE(name) __typeof__(MHD_##name) *(name);
    HTTP_CALLS(DECLARE)
#undef DECLARE
};

struct metrics {
    struct http http;
    struct MHD_Daemon *server;
    struct loop *loop;
    struct watch watch;
    struct timer timer;
    enum metrics_role role;
    metrics_source *describe;
    void *context;
};

static bool load_http(struct http *http)
{
    void *library = dlopen(LIBRARY, RTLD_NOW);
    bool whole = library != NULL;
#define LOAD(name) whole = whole && (http->name = dlsym(library, "MHD_" #name));
    HTTP_CALLS(LOAD)
#undef LOAD
    if (!whole)
        log_error("--metrics needs %s; install libmicrohttpd12", LIBRARY);
    return whole;
}

static struct addrinfo *resolve(const char *address)
{
    const char *colon = strrchr(address, ':');
    char *end = NULL;
    unsigned long port = colon ? strtoul(colon + 1, &end, 10) : 0;
    if (port == 0 || port > UINT16_MAX || *end) {
        log_error("--metrics %s: write an address and a port, such as 127.0.0.1:9471", address);
        return NULL;
    }
    int brackets = address[0] == '[' && colon[-1] == ']';
    char *name = must_format("%.*s", (int)(colon - address) - 2 * brackets, address + brackets);
    struct addrinfo hints = {.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int error = getaddrinfo(*name ? name : NULL, colon + 1, &hints, &found);
    free(name);
    if (error)
        log_error("--metrics %s: %s", address, gai_strerror(error));
    return error ? NULL : found;
}

static int listen_on(const char *address)
{
    struct addrinfo *found = resolve(address);
    if (!found)
        return -1;
    int on = 1;
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) ||
        bind(fd, found->ai_addr, found->ai_addrlen) || listen(fd, MAX_CONNECTIONS)) {
        log_error("cannot serve metrics on %s: %s; give --metrics another address", address,
                  strerror(errno));
        if (fd >= 0)
            close(fd);
        fd = -1;
    }
    freeaddrinfo(found);
    return fd;
}

static enum MHD_Result reply(const struct http *http, struct MHD_Connection *connection,
                             unsigned status, char *text)
{
    struct MHD_Response *response =
        http->create_response_from_buffer(strlen(text), text, MHD_RESPMEM_MUST_COPY);
    free(text);
    if (!response)
        return MHD_NO;
    http->add_response_header(response, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
    enum MHD_Result result = http->queue_response(connection, status, response);
    http->destroy_response(response);
    return result;
}

static enum MHD_Result answer(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_length, /* NOLINT(readability-non-const-parameter) */
                              void **state)
{
    (void)version, (void)upload, (void)upload_length, (void)state;
    struct metrics *metrics = context;
    const struct http *http = &metrics->http;
    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return reply(http, connection, MHD_HTTP_METHOD_NOT_ALLOWED, must_format("Use GET.\n"));
    if (strcmp(path, "/metrics") != 0)
        return reply(http, connection, MHD_HTTP_NOT_FOUND, must_format("See /metrics.\n"));
    json_t *stats = metrics->describe(metrics->context);
    char *text = prometheus_render(metrics->role, stats);
    json_decref(stats);
    return reply(http, connection, MHD_HTTP_OK, text);
}

static void serve(struct metrics *metrics)
{
    MHD_UNSIGNED_LONG_LONG delay_ms;
    metrics->http.run(metrics->server);
    /* A full server stops listening, and listens again only on the run after a client left. */
    metrics->http.run(metrics->server);
    if (metrics->http.get_timeout(metrics->server, &delay_ms) == MHD_YES)
        loop_start_timer(metrics->loop, &metrics->timer, MILLISECONDS(delay_ms));
    else
        loop_stop_timer(metrics->loop, &metrics->timer);
}

static void on_ready(struct watch *watch, uint32_t events)
{
    (void)events;
    serve(CONTAINER_OF(watch, struct metrics, watch));
}

static void on_timer(struct timer *timer)
{
    serve(CONTAINER_OF(timer, struct metrics, timer));
}

struct metrics *metrics_start(struct loop *loop, const char *address, enum metrics_role role,
                              metrics_source *describe, void *context)
{
    struct http http;
    int listener = load_http(&http) ? listen_on(address) : -1;
    if (listener < 0)
        return NULL;
    struct metrics *metrics = must_allocate(1, sizeof(*metrics));
    *metrics = (struct metrics){.http = http,
                                .loop = loop,
                                .watch.ready = on_ready,
                                .timer.expired = on_timer,
                                .role = role,
                                .describe = describe,
                                .context = context};
    metrics->server =
        http.start_daemon(MHD_USE_EPOLL, 0, NULL, NULL, answer, metrics, MHD_OPTION_LISTEN_SOCKET,
                          listener, MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS,
                          MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
    if (!metrics->server) {
        log_error("cannot start the metrics server on %s", address);
        free(metrics);
        return NULL;
    }
    metrics->watch.fd = http.get_daemon_info(metrics->server, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
    loop_watch(loop, &metrics->watch, EPOLLIN);
    return metrics;
}

void metrics_stop(struct metrics *metrics)
{
    if (!metrics)
        return;
    loop_unwatch(metrics->loop, &metrics->watch);
    loop_stop_timer(metrics->loop, &metrics->timer);
    metrics->http.stop_daemon(metrics->server);
    free(metrics);
}
