/* Blades by DNS name: each address is a blade. Names are looked up again now and then, so blades
 * can be added, and can move, while the host runs. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"
#include "net/lookup.h"

#define FIRST_PATIENCE_NS SECONDS(2)
#define POLL_NS MILLISECONDS(100)
#define RETRY_NS SECONDS(2)
#define REFRESH_NS SECONDS(30)
#define SCHEME_LENGTH 6 /* of tcp:// and of ofi:// */

struct listed_name {
    struct listed_name *next;
    struct vault *vault;
    char *uri;
    char *host;
    struct lookup *lookup;
    struct timer timer;
};

static bool has_link(const struct vault *vault, const char *uri)
{
    for (size_t i = 0; i < vault->link_count; i++)
        if (strcmp(vault->links[i]->uri, uri) == 0)
            return true;
    return false;
}

static char *uri_at(const struct listed_name *name, const char *address)
{
    const char *rest = name->uri + SCHEME_LENGTH + strlen(name->host);
    if (strchr(address, ':'))
        return must_format("%.*s[%s]%s", SCHEME_LENGTH, name->uri, address, rest);
    return must_format("%.*s%s%s", SCHEME_LENGTH, name->uri, address, rest);
}

static bool is_listed(const struct listed_name *name, const struct addresses *addresses,
                      const char *uri)
{
    bool found = false;
    for (size_t i = 0; i < addresses->count; i++) {
        char *listed = uri_at(name, addresses->text[i]);
        found |= strcmp(listed, uri) == 0;
        free(listed);
    }
    return found;
}

/* An address that has left the list is kept for as long as it answers or holds anything. */
static void remove_unlisted(const struct listed_name *name, const struct addresses *addresses)
{
    struct vault *vault = name->vault;
    for (size_t i = vault->link_count; i-- > 0;) {
        struct link *link = vault->links[i];
        if (strcmp(link->listed_as, name->uri) == 0 && !link_is_up(link) && !link->transfers &&
            link_copies(link) == 0 && !is_listed(name, addresses, link->uri))
            link_remove(link);
    }
}

/* Returns false if a blade's options can never work. */
static bool add_addresses(const struct listed_name *name, const struct addresses *addresses)
{
    bool usable = true;
    remove_unlisted(name, addresses);
    for (size_t i = 0; i < addresses->count; i++) {
        char *uri = uri_at(name, addresses->text[i]);
        if (!has_link(name->vault, uri)) {
            struct link *link = link_add(name->vault, uri, name->uri);
            usable &= link && link_open(link);
        }
        free(uri);
    }
    return usable;
}

static bool look_up(struct listed_name *name, uint64_t patience_ns, struct addresses *addresses)
{
    addresses->count = 0;
    if (!name->lookup)
        name->lookup = lookup_start(name->host);
    bool is_done = lookup_finish(&name->lookup, patience_ns, addresses);
    uint64_t rest_ns = addresses->count ? REFRESH_NS : RETRY_NS;
    loop_start_timer(name->vault->loop, &name->timer, is_done ? rest_ns : POLL_NS);
    return addresses->count > 0;
}

static void refresh(struct timer *timer)
{
    struct listed_name *name = CONTAINER_OF(timer, struct listed_name, timer);
    struct addresses addresses;
    if (look_up(name, 0, &addresses))
        add_addresses(name, &addresses);
}

/* Returns NULL unless the URI names a blade's host by something other than an address. */
static char *host_name_in(const char *uri)
{
    if (strncmp(uri, "tcp://", SCHEME_LENGTH) != 0 && strncmp(uri, "ofi://", SCHEME_LENGTH) != 0)
        return NULL;
    const char *start = uri + SCHEME_LENGTH;
    int length = (int)strcspn(start, ":/?[");
    char *host = must_format("%.*s", length, start);
    struct in_addr address;
    if (length > 0 && start[length] == ':' && inet_pton(AF_INET, host, &address) != 1)
        return host;
    free(host);
    return NULL;
}

static bool add_name(struct vault *vault, const char *uri, char *host)
{
    struct listed_name *name = must_allocate(1, sizeof(*name));
    name->next = vault->names;
    name->vault = vault;
    name->uri = must_format("%s", uri);
    name->host = host;
    name->timer.expired = refresh;
    vault->names = name;
    struct addresses addresses;
    if (look_up(name, FIRST_PATIENCE_NS, &addresses))
        return add_addresses(name, &addresses);
    log_warning("cannot resolve %s; still trying", host);
    return link_add(vault, uri, uri) != NULL; /* stands in for its blades in `stat` */
}

bool names_add(struct vault *vault, const char *uri)
{
    if (has_link(vault, uri)) {
        log_error("a blade is given twice; give each --blade once");
        return false;
    }
    char *host = host_name_in(uri);
    if (host)
        return add_name(vault, uri, host);
    struct link *link = link_add(vault, uri, uri);
    return link && link_open(link);
}

void names_close(struct vault *vault)
{
    while (vault->names) {
        struct listed_name *name = vault->names;
        vault->names = name->next;
        loop_stop_timer(vault->loop, &name->timer);
        lookup_abandon(name->lookup);
        free(name->uri);
        free(name->host);
        free(name);
    }
}
