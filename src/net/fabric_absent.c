/* Stands in for libfabric in a build without it. The check refuses every ofi:// address. */
#include <errno.h>

#include "net/fabric.h"

const char *wire_fabric_check(const char *provider)
{
    (void)provider;
    return "this build has no libfabric; install libfabric-dev and rebuild, or use tcp://";
}

struct fabric_listener *wire_fabric_listen(struct loop *loop, const struct wire_uri *uri,
                                           fabric_acceptor *accepted, void *user)
{
    (void)loop, (void)uri, (void)accepted, (void)user;
    return NULL;
}

void wire_fabric_stop_listening(struct fabric_listener *listener)
{
    (void)listener;
}

struct wire_link *wire_fabric_connect(struct loop *loop, const struct wire_uri *uri,
                                      const char *host)
{
    (void)loop, (void)uri, (void)host;
    errno = ENOTSUP;
    return NULL;
}

struct fabric_region *wire_fabric_expose(struct wire_link *link, void *memory, size_t length,
                                         struct wire_window *window)
{
    (void)link, (void)memory, (void)length, (void)window;
    return NULL;
}

void wire_fabric_hide(struct fabric_region *region)
{
    (void)region;
}

bool wire_fabric_read(struct wire_link *link, struct fabric_read *read)
{
    (void)link, (void)read;
    return false;
}
