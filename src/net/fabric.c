/* Loading libfabric, listening and connecting. It is loaded only when an ofi:// address is used,
 * because some of its providers take a long time to start. */
#include <dlfcn.h>
#include <errno.h>
#include <netdb.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "net/fabric_parts.h"

#define API_VERSION FI_VERSION(1, 9)

struct fabric_listener {
    struct loop *loop;
    struct fi_info *info;
    struct fid_fabric *fabric;
    struct fid_eq *events;
    struct fid_pep *endpoint;
    struct watch watch;
    struct timer again;
    fabric_acceptor *accepted;
    void *user;
};

struct fabric_library libfabric;

/* Some providers' libraries install signal handlers as they load. */
static void *open_library(void)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGSEGV, SIGBUS, SIGILL, SIGABRT};
    struct sigaction actions[COUNT_OF(signals)];
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], NULL, &actions[i]);
    /* A cached registration would leave memory readable after it has been hidden. */
    setenv("FI_MR_CACHE_MAX_COUNT", "0", 1);
    setenv("FI_MR_CACHE_MONITOR", "disabled", 1);
    void *library = dlopen("libfabric.so.1", RTLD_NOW | RTLD_NODELETE);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], &actions[i], NULL);
    return library;
}

static bool load(void)
{
    void *library = libfabric.getinfo ? NULL : open_library();
    if (library)
        libfabric =
            (struct fabric_library){dlsym(library, "fi_getinfo"), dlsym(library, "fi_freeinfo"),
                                    dlsym(library, "fi_dupinfo"), dlsym(library, "fi_fabric")};
    return libfabric.getinfo && libfabric.freeinfo && libfabric.dupinfo && libfabric.fabric;
}

int fabric_errno(ssize_t result)
{
    return result > -FI_ERRNO_OFFSET ? (int)result : -EIO;
}

/* Prefers a provider with one-sided reads. */
static int find_provider(const char *provider, const char *host, const char *port, uint64_t flags,
                         struct fi_info **info)
{
    struct fi_info *hints = libfabric.dupinfo(NULL);
    if (!hints)
        return -ENOMEM;
    hints->caps = FI_MSG | FI_RMA | FI_READ | FI_REMOTE_READ;
    hints->mode = FI_CONTEXT | FI_CONTEXT2 | FI_RX_CQ_DATA;
    hints->ep_attr->type = FI_EP_MSG;
    hints->tx_attr->msg_order = hints->rx_attr->msg_order = FI_ORDER_SAS;
    hints->domain_attr->mr_mode = FI_MR_LOCAL | FI_MR_VIRT_ADDR | FI_MR_ALLOCATED | FI_MR_PROV_KEY;
    hints->domain_attr->threading = FI_THREAD_DOMAIN;
    hints->fabric_attr->prov_name = *provider ? strdup(provider) : NULL;
    int result = libfabric.getinfo(API_VERSION, host, port, flags, hints, info);
    if (result == -FI_ENODATA) {
        hints->caps = FI_MSG;
        result = libfabric.getinfo(API_VERSION, host, port, flags, hints, info);
    }
    libfabric.freeinfo(hints);
    return result == -FI_ENODATA ? -ENODEV : fabric_errno(result);
}

const char *wire_fabric_check(const char *provider)
{
    if (!load())
        return "libfabric is not installed; install libfabric1, or use tcp://";
    struct fi_info *info;
    /* With no address at all, verbs would look up the name "localhost". */
    if (find_provider(provider, "0.0.0.0", NULL, FI_SOURCE, &info))
        return "libfabric has no such provider here, or no device for it; see `fi_info -t "
               "FI_EP_MSG`, or try ?provider=tcp";
    libfabric.freeinfo(info);
    return NULL;
}

int fabric_open_events(struct fid_fabric *fabric, struct fid_eq **events, int *fd)
{
    struct fi_eq_attr attributes = {.wait_obj = FI_WAIT_FD};
    int result = fi_eq_open(fabric, &attributes, events, NULL);
    return result ? result : fi_control(&(*events)->fid, FI_GETWAIT, fd);
}

static void accept_request(struct fabric_listener *listener, struct fi_info *info)
{
    char address[64] = "a fabric peer";
    if (info->dest_addr)
        getnameinfo(info->dest_addr, (socklen_t)info->dest_addrlen, address, sizeof(address), NULL,
                    0, NI_NUMERICHOST);
    struct wire_link *link = fabric_link_open(listener->loop, info, listener->fabric);
    if (link)
        listener->accepted(listener->user, link, address);
    else
        log_warning("cannot accept a connection from %s: %s", address, strerror(errno));
}

static void on_listener_turn(struct timer *timer)
{
    struct fabric_listener *listener = CONTAINER_OF(timer, struct fabric_listener, again);
    struct fabric_event event;
    uint32_t kind;
    ssize_t length = fi_eq_read(listener->events, &kind, &event, sizeof(event), 0);
    if (length == -FI_EAVAIL)
        fi_eq_readerr(listener->events, &(struct fi_eq_err_entry){0}, 0);
    else if (length > 0 && kind == FI_CONNREQ)
        accept_request(listener, event.info);
    struct fid *waited = &listener->events->fid;
    if (length > 0 || fi_trywait(listener->fabric, &waited, 1) == -FI_EAGAIN)
        loop_start_timer(listener->loop, timer, 0);
}

static void on_listener_ready(struct watch *watch, uint32_t events)
{
    (void)events;
    on_listener_turn(&CONTAINER_OF(watch, struct fabric_listener, watch)->again);
}

static int start_listening(struct fabric_listener *listener, const struct wire_uri *uri)
{
    int result = find_provider(uri->provider, uri->host, uri->port, FI_SOURCE, &listener->info);
    if (!result)
        result = libfabric.fabric(listener->info->fabric_attr, &listener->fabric, NULL);
    if (!result)
        result = fabric_open_events(listener->fabric, &listener->events, &listener->watch.fd);
    if (!result)
        result = fi_passive_ep(listener->fabric, listener->info, &listener->endpoint, NULL);
    if (!result)
        result = fi_pep_bind(listener->endpoint, &listener->events->fid, 0);
    return fabric_errno(result ? result : fi_listen(listener->endpoint));
}

struct fabric_listener *wire_fabric_listen(struct loop *loop, const struct wire_uri *uri,
                                           fabric_acceptor *accepted, void *user)
{
    struct fabric_listener *listener = must_allocate(1, sizeof(*listener));
    *listener = (struct fabric_listener){.loop = loop,
                                         .watch.ready = on_listener_ready,
                                         .again.expired = on_listener_turn,
                                         .accepted = accepted,
                                         .user = user};
    int error = start_listening(listener, uri);
    if (error) {
        log_error("cannot listen on %s port %s through libfabric: %s", uri->host, uri->port,
                  error == -ENODEV ? "the provider has no device with that address"
                                   : strerror(-error));
        wire_fabric_stop_listening(listener);
        return NULL;
    }
    loop_watch(loop, &listener->watch, EPOLLIN);
    loop_start_timer(loop, &listener->again, 0);
    return listener;
}

void wire_fabric_stop_listening(struct fabric_listener *listener)
{
    loop_unwatch(listener->loop, &listener->watch);
    loop_stop_timer(listener->loop, &listener->again);
    if (listener->endpoint)
        fi_close(&listener->endpoint->fid);
    if (listener->events)
        fi_close(&listener->events->fid);
    if (listener->fabric)
        fi_close(&listener->fabric->fid);
    libfabric.freeinfo(listener->info);
    free(listener);
}

struct wire_link *wire_fabric_connect(struct loop *loop, const struct wire_uri *uri,
                                      const char *host)
{
    struct fi_info *info;
    int error = find_provider(uri->provider, host, uri->port, 0, &info);
    if (!error)
        return fabric_link_open(loop, info, NULL);
    errno = error == -ENODEV ? EHOSTUNREACH : -error;
    return NULL;
}
