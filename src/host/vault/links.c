/* Addresses, and what is found at them as their stores come up and go down. */
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define FIRST_CONTACT_NS SECONDS(1)
#define ALIAS_RETRY_NS SECONDS(2)

bool link_is_up(const struct link *link)
{
    return link->blade != NO_BLADE && (link->vault->up & bit_at(link->blade));
}

bool link_is_called(const struct link *link, const char *name)
{
    return strcmp(link->name, name) == 0 || strcmp(link->listed_as, name) == 0;
}

/* A blade stops being used at once. The rest waits for the loop, since a store may call this from
 * the middle of anything. */
static void store_changed(struct store *store)
{
    struct link *link = store->owner;
    struct vault *vault = link->vault;
    if (link->blade != NO_BLADE &&
        (!store->status.up ||
         store->status.incarnation != record_of(vault, link->blade)->incarnation))
        vault->up &= ~bit_at(link->blade);
    links_review_soon(vault);
}

void links_review_soon(struct vault *vault)
{
    if (!vault->closing)
        loop_start_timer(vault->loop, &vault->review, 0);
}

bool link_open(struct link *link)
{
    struct store_options options = link->vault->store_options;
    options.uri = link->uri;
    options.key_file = link->key_file;
    options.insecure = link->insecure;
    link->store = store_open(&options);
    if (!link->store)
        return false;
    link->alias_of = NO_BLADE;
    link->store->owner = link;
    link->store->changed = store_changed;
    store_changed(link->store);
    return true;
}

static void link_close(struct link *link)
{
    struct store *store = link->store;
    link->store = NULL;
    if (store)
        store_close(store);
}

void link_bind(struct link *link, int blade)
{
    if (link->blade != NO_BLADE)
        link->vault->blades[link->blade].link = NULL;
    link->blade = blade;
    link->drained = record_of(link->vault, blade)->drained;
    link->vault->blades[blade].link = link;
}

void link_set_key(struct link *link, const char *key_file, bool insecure)
{
    free(link->key_file);
    link->key_file = copy_or_null(key_file);
    link->insecure = insecure;
}

struct link *link_add(struct vault *vault, const char *uri, const char *listed_as)
{
    if (vault->link_count == MAX_LINKS) {
        log_error("a host can have at most %d blades", MAX_LINKS);
        return NULL;
    }
    struct link *link = must_allocate(1, sizeof(*link));
    *link = (struct link){
        .vault = vault,
        .uri = must_format("%s", uri),
        .name = store_name(uri),
        .listed_as = store_name(listed_as),
        .is_spill = starts_with(uri, "spill:"),
        .blade = NO_BLADE,
        .alias_of = NO_BLADE,
        .awaited_until_ns = now_ns() + FIRST_CONTACT_NS,
    };
    link_set_key(link, vault->store_options.key_file, vault->store_options.insecure);
    vault->links[vault->link_count++] = link;
    FOR_EACH_BIT (blade, blades_known(vault)) {
        const struct blade_record *record = record_of(vault, blade);
        if (record->replaced || vault->blades[blade].link || link->blade != NO_BLADE ||
            strncmp(record->name, link->name, sizeof(record->name) - 1) != 0)
            continue;
        link_bind(link, blade);
    }
    return link;
}

bool link_want(struct vault *vault, const char *uri, const char *listed_as)
{
    for (size_t i = 0; i < vault->link_count; i++) {
        struct link *link = vault->links[i];
        if (strcmp(link->uri, uri) != 0)
            continue;
        if (link->is_retiring) {
            free(link->listed_as);
            link->listed_as = store_name(listed_as);
        }
        link->is_retiring = false;
        return true;
    }
    struct link *link = link_add(vault, uri, listed_as);
    return link && link_open(link);
}

void link_remove(struct link *link)
{
    struct vault *vault = link->vault;
    if (link->blade != NO_BLADE) {
        vault->up &= ~bit_at(link->blade);
        vault->blades[link->blade].link = NULL;
    }
    link_close(link);
    size_t kept = 0;
    for (size_t i = 0; i < vault->link_count; i++)
        if (vault->links[i] != link)
            vault->links[kept++] = vault->links[i];
    vault->link_count = kept;
    free(link->uri);
    free(link->name);
    free(link->listed_as);
    free(link->key_file);
    free(link);
}

/* Two addresses of one blade must not count as two copies, nor fight over its connection. */
static void make_alias(struct link *link, int blade)
{
    log_info("%s is another address of %s", link->name, record_of(link->vault, blade)->name);
    link_close(link);
    link->alias_of = blade;
    link->awaited_until_ns = 0;
}

static int same_blade_as_another_tenant(const struct link *link)
{
    const struct store_status *status = &link->store->status;
    if (!status->pool || status->used_bytes > 0 || link->blade != NO_BLADE)
        return NO_BLADE;
    FOR_EACH_BIT (blade, link->vault->up)
        if (status_of(link->vault, blade)->pool == status->pool &&
            !link->vault->blades[blade].link->is_retiring)
            return blade;
    return NO_BLADE;
}

/* A blade that is named by a new address is not to be emptied for its old one. */
static bool succeeds(const struct link *link, const struct link *other)
{
    return other && other->is_retiring && !link->is_retiring;
}

static void link_came_up(struct link *link)
{
    struct vault *vault = link->vault;
    int twin = same_blade_as_another_tenant(link);
    if (twin != NO_BLADE) {
        make_alias(link, twin);
        return;
    }
    int blade = blade_find(link);
    if (blade == NO_BLADE) {
        log_error("cannot use %s: too many earlier blades still hold pages; declare them lost",
                  link->name);
        return;
    }
    struct link *other = vault->blades[blade].link;
    if (other && other != link && link_is_up(other) && !succeeds(link, other)) {
        make_alias(link, blade);
        return;
    }
    blade_attach(link, blade);
    if (other && other != link) {
        make_alias(other, blade);
        links_review_soon(vault);
    }
    if (!link->is_embedded && !link->is_spill)
        log_info("%s is up", link->name);
    link->is_reported_down = false;
    link->awaited_until_ns = 0;
    link->full_until_ns = 0;
    vault->up |= bit_at(blade);
    vault->blades[blade].down_since_ns = 0;
    lives_link_came_up(link);
}

static void review_again_later(struct vault *vault)
{
    if (!vault->review.active)
        loop_start_timer(vault->loop, &vault->review, FIRST_CONTACT_NS);
}

static void review_link(struct link *link)
{
    struct vault *vault = link->vault;
    if (link->alias_of != NO_BLADE && succeeds(link, vault->blades[link->alias_of].link))
        link_open(link);
    if (link->alias_of != NO_BLADE && !(vault->up & bit_at(link->alias_of))) {
        uint64_t since = vault->blades[link->alias_of].down_since_ns;
        if (since && now_ns() - since >= ALIAS_RETRY_NS)
            link_open(link);
        review_again_later(vault);
    }
    if (!link->store || link_is_up(link))
        return;
    const struct store_status *status = &link->store->status;
    if (status->up) {
        link_came_up(link);
    } else if (now_ns() < link->awaited_until_ns) {
        review_again_later(vault);
    } else if (!link->is_reported_down) {
        link->is_reported_down = true;
        log_warning("%s is down: %s", link->name, status->problem ? status->problem : "no answer");
    }
}

static void review(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, review);
    for (size_t i = 0; i < vault->link_count; i++)
        review_link(vault->links[i]);
    roster_review(vault);
    if (vault->embedded)
        embedded_review(vault);
    blade_set spills = 0;
    FOR_EACH_BIT (blade, blades_known(vault)) {
        if (record_of(vault, blade)->is_spill)
            spills |= bit_at(blade);
        if (!(vault->up & bit_at(blade)) && !vault->blades[blade].down_since_ns)
            vault->blades[blade].down_since_ns = now_ns();
    }
    table_set_reachable(&vault->table, vault->up, spills);
    tasks_advance(vault);
    drops_flush(vault);
    /* Grants change all the time, which must not keep a hopeless drain from giving up. */
    blade_set roomy = blades_with_room(vault);
    if (vault->up != vault->reviewed_up || (roomy & ~vault->reviewed_roomy))
        mend_now(vault);
    else
        mend_soon(vault);
    vault->reviewed_up = vault->up;
    vault->reviewed_roomy = roomy;
}

void links_start(struct vault *vault)
{
    vault->review.expired = review;
    loop_start_timer(vault->loop, &vault->review, 0);
}

void links_close(struct vault *vault, bool holds_nothing, bool guests_remain)
{
    loop_stop_timer(vault->loop, &vault->review);
    for (size_t i = 0; i < vault->link_count; i++) {
        struct store *store = vault->links[i]->store;
        if (store) {
            store->holds_nothing = holds_nothing;
            store->guests_remain = guests_remain;
        }
    }
    for (size_t i = vault->link_count; i > 0; i--)
        link_remove(vault->links[i - 1]);
}
