/* Blades by DNS name: each address is a blade. Names are looked up again now and then, so blades
 * can be added, and can move, while the host runs. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"
#include "net/lookup.h"
#include "net/tls.h"
#include "net/uri.h"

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
    size_t address_count;
    struct lookup *lookup;
    struct timer timer;
    bool is_new;    /* since names_settle() */
    bool is_wanted; /* likewise */
};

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
        usable &= link_want(name->vault, uri, name->uri);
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
    size_t link_count = name->vault->link_count;
    if (!look_up(name, 0, &addresses))
        return;
    add_addresses(name, &addresses);
    if (addresses.count != name->address_count || name->vault->link_count != link_count)
        roster_save(name->vault);
    name->address_count = addresses.count;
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

bool names_is_name(const char *uri)
{
    char *host = host_name_in(uri);
    bool is_name = host != NULL;
    free(host);
    return is_name;
}

/* An address that is looked up later must not be the first to show that the options are bad. */
static bool is_usable(const struct vault *vault, const char *uri)
{
    const struct store_options *options = &vault->store_options;
    struct wire_uri parsed;
    if (!wire_uri_parse(uri, &parsed))
        return false;
    if (!options->key_file || options->insecure)
        return true;
    struct wire_keys *keys = wire_keys_open(options->key_file, false);
    bool has_keys = keys != NULL;
    wire_keys_close(keys);
    return has_keys;
}

static bool add_name(struct vault *vault, const char *uri, char *host)
{
    struct listed_name *name = must_allocate(1, sizeof(*name));
    name->next = vault->names;
    name->vault = vault;
    name->uri = must_format("%s", uri);
    name->host = host;
    name->is_new = name->is_wanted = true;
    name->timer.expired = refresh;
    vault->names = name;
    struct addresses addresses;
    if (vault->is_running)
        loop_start_timer(vault->loop, &name->timer, 0);
    else if (look_up(name, FIRST_PATIENCE_NS, &addresses))
        return add_addresses(name, &addresses);
    else
        log_warning("cannot resolve %s; still trying", host);
    return link_add(vault, uri, uri) != NULL; /* stands in for its blades in `stat` */
}

static bool want_again(struct vault *vault, const char *uri)
{
    struct listed_name *name = vault->names;
    while (name && strcmp(name->uri, uri) != 0)
        name = name->next;
    if (!name)
        return false;
    name->is_wanted = true;
    for (size_t i = 0; i < vault->link_count; i++)
        if (strcmp(vault->links[i]->listed_as, uri) == 0)
            vault->links[i]->is_retiring = false;
    return true;
}

bool names_add(struct vault *vault, const char *uri)
{
    if (!names_is_name(uri))
        return link_want(vault, uri, uri);
    return want_again(vault, uri) ||
           (is_usable(vault, uri) && add_name(vault, uri, host_name_in(uri)));
}

static void remove_name(struct listed_name **place)
{
    struct listed_name *name = *place;
    *place = name->next;
    loop_stop_timer(name->vault->loop, &name->timer);
    lookup_abandon(name->lookup);
    free(name->uri);
    free(name->host);
    free(name);
}

void names_settle(struct vault *vault, bool keep_additions)
{
    for (struct listed_name **place = &vault->names; *place;) {
        struct listed_name *name = *place;
        if (keep_additions ? !name->is_wanted : name->is_new) {
            remove_name(place);
            continue;
        }
        name->is_new = name->is_wanted = false;
        place = &name->next;
    }
}

void names_close(struct vault *vault)
{
    while (vault->names)
        remove_name(&vault->names);
}
