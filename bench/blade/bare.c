/* The floor under each transport: a one-byte request and a 4 KiB reply, with no protocol, lookup,
 * checksum or encryption. For a direct read it is one pread() of shared memory. */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "blade/load.h"
#include "harness/daemon.h"
#include "net/fabric.h"

static void require(bool succeeded)
{
    if (!succeeded)
        log_fatal("the bare round trip failed: %s", strerror(errno));
}

static json_t *time_trips(const struct load *load, void (*trip)(void *), void *context)
{
    struct timings timings = {0};
    trip(context); /* it may still be connecting */
    uint64_t now = now_ns();
    uint64_t deadline = now + load->duration_ns;
    do {
        uint64_t start = now;
        trip(context);
        now = now_ns();
        timings_add(&timings, (double)(now - start) / 1e3);
    } while (now < deadline);
    json_t *stats = json_object();
    timings_finish(&timings, stats);
    return stats;
}

struct memory {
    int fd;
    uint64_t pages;
    uint64_t next;
};

static void read_memory(void *context)
{
    struct memory *memory = context;
    char page[PAGE_BYTES];
    memory->next = (memory->next + 2654435761U) % max_u64(memory->pages, 1);
    require(file_read_at(memory->fd, page, PAGE_BYTES, memory->next * PAGE_BYTES) == 0);
}

static json_t *measure_memory(const struct load *load)
{
    struct memory memory = {memfd_create("bare", MFD_CLOEXEC), load->pages, 0};
    char page[PAGE_BYTES] = {1};
    for (uint64_t i = 0; i < load->pages; i++)
        require(file_write_at(memory.fd, page, PAGE_BYTES, i * PAGE_BYTES) == 0);
    json_t *stats = time_trips(load, read_memory, &memory);
    close(memory.fd);
    return stats;
}

static void *serve_socket(void *context)
{
    char page[PAGE_BYTES] = {0};
    while (recv(*(int *)context, page, 1, 0) == 1)
        require(send(*(int *)context, page, PAGE_BYTES, MSG_NOSIGNAL) == PAGE_BYTES);
    return NULL;
}

static void ask_socket(void *context)
{
    char page[PAGE_BYTES];
    require(send(*(int *)context, "", 1, MSG_NOSIGNAL) == 1 &&
            recv(*(int *)context, page, PAGE_BYTES, MSG_WAITALL) == PAGE_BYTES);
}

static void connect_over_loopback(int ends[2])
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct sockaddr *generic = (struct sockaddr *)&address;
    socklen_t length = sizeof(address);
    int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    ends[0] = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(!bind(listener, generic, length) && !listen(listener, 1) &&
            !getsockname(listener, generic, &length) && !connect(ends[0], generic, length));
    ends[1] = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    for (int i = 0, on = 1; i < 2; i++)
        require(!setsockopt(ends[i], IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)));
    close(listener);
}

static json_t *measure_socket(const struct load *load, bool is_tcp)
{
    int ends[2];
    pthread_t server;
    if (is_tcp)
        connect_over_loopback(ends);
    else
        require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
    require(!pthread_create(&server, NULL, serve_socket, &ends[1]));
    json_t *stats = time_trips(load, ask_socket, &ends[0]);
    close(ends[0]);
    pthread_join(server, NULL);
    close(ends[1]);
    return stats;
}

struct fabric_end {
    struct loop *loop;
    struct wire_link *link;
    size_t received;
    atomic_bool is_stopping;
};

static void answer_fabric(void *user)
{
    struct fabric_end *end = user;
    char page[PAGE_BYTES] = {0};
    ssize_t result = end->received ? 1 : end->link->ops->receive(end->link, page, 1);
    if (result == 1)
        result = end->link->ops->send(end->link, page, PAGE_BYTES);
    end->received = result == -EAGAIN; /* the reply is still owed */
    end->link->ops->want(end->link, result == PAGE_BYTES, result == -EAGAIN);
}

static void on_accepted(void *user, struct wire_link *link, const char *address)
{
    (void)address;
    struct fabric_end *end = user;
    end->link = link;
    link->ready = answer_fabric;
    link->user = end;
    link->ops->want(link, true, false);
}

static void *serve_fabric(void *context)
{
    struct fabric_end *end = context;
    while (!end->is_stopping)
        loop_step(end->loop, MILLISECONDS(50));
    return NULL;
}

static void take_from_fabric(void *user)
{
    struct fabric_end *end = user;
    char page[PAGE_BYTES];
    ssize_t length = end->link->ops->receive(end->link, page, PAGE_BYTES);
    errno = (int)-length;
    require(length > 0);
    end->received += (size_t)length;
}

static void ask_fabric(void *context)
{
    struct fabric_end *end = context;
    while (end->link->ops->send(end->link, "", 1) == -EAGAIN)
        loop_step(end->loop, MILLISECONDS(50));
    for (end->received = 0; end->received < PAGE_BYTES;)
        loop_step(end->loop, SECONDS(1));
}

static json_t *measure_fabric(const struct load *load, struct wire_uri *uri)
{
    struct fabric_end server = {.loop = loop_create()};
    struct fabric_end client = {.loop = loop_create()};
    pthread_t thread = 0;
    snprintf(uri->port, sizeof(uri->port), "%u", free_port());
    struct fabric_listener *listener = wire_fabric_listen(server.loop, uri, on_accepted, &server);
    require(listener && !pthread_create(&thread, NULL, serve_fabric, &server));
    client.link = wire_fabric_connect(client.loop, uri, uri->host);
    require(client.link);
    client.link->ready = take_from_fabric;
    client.link->user = &client;
    client.link->ops->want(client.link, true, false);
    json_t *stats = time_trips(load, ask_fabric, &client);
    server.is_stopping = true;
    pthread_join(thread, NULL);
    client.link->ops->close(client.link);
    server.link->ops->close(server.link);
    wire_fabric_stop_listening(listener);
    loop_destroy(client.loop);
    loop_destroy(server.loop);
    return stats;
}

json_t *bare_measure(const void *context)
{
    const struct load *load = context;
    struct wire_uri uri;
    require(wire_uri_parse(load->uri, &uri));
    if (load->is_direct)
        return measure_memory(load);
    return uri.transport == WIRE_OFI ? measure_fabric(load, &uri)
                                     : measure_socket(load, uri.transport == WIRE_TCP);
}
