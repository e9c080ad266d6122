/* Blades by DNS name: each address is a blade. Names are looked up again now and then, off the
 * loop, so blades can be added, and can move, while the host runs. */
#include <arpa/inet.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define POLL_NS MILLISECONDS(100)
#define RETRY_NS SECONDS(2)
#define REFRESH_NS SECONDS(30)

struct names {
    struct names *next;
    struct vault *vault;
    char *uri;
    char *host;
    int host_start; /* in `uri` */
    struct gaicb lookup;
    bool is_looking;
    struct timer timer;
};

static const struct addrinfo hints = {.ai_socktype = SOCK_STREAM};

static struct link *find_link(const struct vault *vault, const char *uri)
{
    for (size_t i = 0; i < vault->link_count; i++)
        if (strcmp(vault->links[i]->uri, uri) == 0)
            return vault->links[i];
    return NULL;
}

static char *uri_at(const struct names *name, const struct addrinfo *address)
{
    char text[NI_MAXHOST] = "";
    getnameinfo(address->ai_addr, address->ai_addrlen, text, sizeof(text), NULL, 0, NI_NUMERICHOST);
    bool is_v6 = address->ai_family == AF_INET6;
    return must_format("%.*s%s%s%s%s", name->host_start, name->uri, is_v6 ? "[" : "", text,
                       is_v6 ? "]" : "", name->uri + name->host_start + strlen(name->host));
}

static bool is_listed(const struct names *name, const struct addrinfo *addresses, const char *uri)
{
    bool found = false;
    for (const struct addrinfo *address = addresses; address; address = address->ai_next) {
        char *listed = uri_at(name, address);
        found |= strcmp(listed, uri) == 0;
        free(listed);
    }
    return found;
}

/* An address that has left the list is kept for as long as it answers or holds anything. */
static void remove_unlisted(const struct names *name, const struct addrinfo *addresses)
{
    struct vault *vault = name->vault;
    for (size_t i = vault->link_count; i-- > 0;) {
        struct link *link = vault->links[i];
        if (strcmp(link->listed_as, name->uri) == 0 && !link_is_up(link) && !link->transfers &&
            link_copies(link) == 0 && !is_listed(name, addresses, link->uri))
            link_remove(link);
    }
}

/* One family only, since a blade with both would be listed twice. */
static bool add_addresses(const struct names *name, const struct addrinfo *addresses)
{
    int family = AF_INET6;
    for (const struct addrinfo *address = addresses; address; address = address->ai_next)
        if (address->ai_family == AF_INET)
            family = AF_INET;
    remove_unlisted(name, addresses);
    bool usable = true;
    for (const struct addrinfo *address = addresses; address; address = address->ai_next) {
        char *uri = uri_at(name, address);
        if (address->ai_family == family && !find_link(name->vault, uri)) {
            struct link *link = link_add(name->vault, uri, name->uri);
            if (link)
                usable &= link_open(link);
            else
                log_warning("not using %s: a host can have at most %d blades", uri, MAX_LINKS);
        }
        free(uri);
    }
    return usable;
}

static void look_up(struct timer *timer)
{
    struct names *name = CONTAINER_OF(timer, struct names, timer);
    uint64_t delay_ns = RETRY_NS;
    if (!name->is_looking) {
        struct gaicb *list[] = {&name->lookup};
        name->lookup = (struct gaicb){.ar_name = name->host, .ar_request = &hints};
        name->is_looking = getaddrinfo_a(GAI_NOWAIT, list, 1, NULL) == 0;
    } else if (gai_error(&name->lookup) != EAI_INPROGRESS) {
        name->is_looking = false;
        if (gai_error(&name->lookup) == 0) {
            add_addresses(name, name->lookup.ar_result);
            freeaddrinfo(name->lookup.ar_result);
            delay_ns = REFRESH_NS;
        }
    }
    loop_start_timer(name->vault->loop, timer, name->is_looking ? POLL_NS : delay_ns);
}

/* Returns NULL unless the URI names a blade's host by something other than an address. */
static char *host_name_in(const char *uri)
{
    if (strncmp(uri, "tcp://", 6) != 0 && strncmp(uri, "ofi://", 6) != 0)
        return NULL;
    int length = (int)strcspn(uri + 6, ":/?[");
    char *host = must_format("%.*s", length, uri + 6);
    struct in_addr address;
    if (length > 0 && uri[6 + length] == ':' && inet_pton(AF_INET, host, &address) != 1)
        return host;
    free(host);
    return NULL;
}

static bool add_name(struct vault *vault, const char *uri, char *host)
{
    struct names *name = must_allocate(1, sizeof(*name));
    *name = (struct names){.next = vault->names,
                           .vault = vault,
                           .uri = must_format("%s", uri),
                           .host_start = (int)strlen("tcp://"),
                           .timer.expired = look_up};
    name->host = host;
    vault->names = name;
    struct addrinfo *addresses;
    int error = getaddrinfo(host, NULL, &hints, &addresses);
    loop_start_timer(vault->loop, &name->timer, error ? RETRY_NS : REFRESH_NS);
    if (error) {
        log_warning("cannot resolve %s: %s; still trying", host, gai_strerror(error));
        return link_add(vault, uri, uri) != NULL; /* stands in for its blades in `stat` */
    }
    bool usable = add_addresses(name, addresses);
    freeaddrinfo(addresses);
    return usable;
}

bool names_add(struct vault *vault, const char *uri)
{
    if (find_link(vault, uri)) {
        log_error("a blade is given twice; give each --blade once");
        return false;
    }
    char *host = host_name_in(uri);
    if (host)
        return add_name(vault, uri, host);
    struct link *link = link_add(vault, uri, uri);
    if (!link)
        log_error("a host can have at most %d blades", MAX_LINKS);
    return link && link_open(link);
}

void names_close(struct vault *vault)
{
    while (vault->names) {
        struct names *name = vault->names;
        vault->names = name->next;
        loop_stop_timer(vault->loop, &name->timer);
        if (name->is_looking && gai_cancel(&name->lookup) == EAI_NOTCANCELED)
            continue; /* the resolver's thread still writes to it */
        if (name->is_looking && name->lookup.ar_result)
            freeaddrinfo(name->lookup.ar_result);
        free(name->uri);
        free(name->host);
        free(name);
    }
}
