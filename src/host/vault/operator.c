/* What an operator can ask for: drain a blade, use it again, or give up on it. */
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define UNKNOWN_BLADE "this host has no such blade; `memblade stat` lists the ones that it has"

struct drain_waiter {
    SLIST_ENTRY(drain_waiter) siblings;
    struct vault_drain *drain; /* NULL if nobody waits any more */
    char *name;
};

/* A set of positions in `links`: a DNS name may stand for several. */
static uint64_t links_called(const struct vault *vault, const char *uri)
{
    char *name = store_name(uri);
    uint64_t found = 0;
    for (int i = 0; i < (int)vault->link_count; i++)
        if (link_is_called(vault->links[i], name))
            found |= bit_at(i);
    free(name);
    return found;
}

uint64_t link_copies(const struct link *link)
{
    if (link->blade == NO_BLADE)
        return 0;
    const uint64_t *copies = link->vault->table.copies[link->blade];
    return copies[COPY_WRITING] + copies[COPY_STORED] + copies[COPY_DROPPING];
}

uint64_t link_pages(const struct link *link)
{
    return link->blade == NO_BLADE ? 0 : link->vault->table.copies[link->blade][COPY_STORED];
}

static void set_drained(struct vault *vault, uint64_t links, bool drained)
{
    FOR_EACH_BIT (i, links) {
        struct link *link = vault->links[i];
        link->drained = drained;
        link->comes_home = false;
        if (link->blade != NO_BLADE)
            record_of(vault, link->blade)->drained = drained;
    }
}

/* Returns whether the drain is over, and why if it failed. */
static bool drain_outcome(struct vault *vault, const char *name, bool stuck, const char **error)
{
    uint64_t links = links_called(vault, name);
    bool is_empty = true;
    FOR_EACH_BIT (i, links) {
        const struct link *link = vault->links[i];
        if (!link->drained)
            *error = "the drain was called off";
        else if (link_copies(link) == 0)
            continue;
        else if (!link_is_up(link))
            *error = "the blade is down; the drain goes on when it returns";
        else if (stuck && link_pages(link) > 0)
            *error = "some pages cannot be moved, so the blade stays in use: they are damaged, or "
                     "no other blade or spill file has room; see `memblade stat`";
        is_empty = false;
        if (*error && link_is_up(link))
            set_drained(vault, bit_at(i), false);
    }
    return is_empty || *error;
}

static void free_waiter(struct vault *vault, struct drain_waiter *waiter)
{
    SLIST_REMOVE(&vault->drain_waiters, waiter, drain_waiter, siblings);
    free(waiter->name);
    free(waiter);
}

/* Returns whether it answered one: the callback may have changed the list. */
static bool answer_one(struct vault *vault, bool stuck)
{
    struct drain_waiter *waiter;
    SLIST_FOREACH (waiter, &vault->drain_waiters, siblings) {
        const char *error = NULL;
        if (!drain_outcome(vault, waiter->name, stuck, &error))
            continue;
        struct vault_drain *drain = waiter->drain;
        if (error)
            log_warning("draining %s: %s", waiter->name, error);
        else
            log_info("%s is drained", waiter->name);
        free_waiter(vault, waiter);
        if (drain) {
            drain->waiter = NULL;
            drain->done(drain, error);
        }
        return true;
    }
    return false;
}

void drains_review(struct vault *vault, bool stuck)
{
    while (answer_one(vault, stuck))
        continue;
}

void drains_close(struct vault *vault)
{
    while (!SLIST_EMPTY(&vault->drain_waiters))
        free_waiter(vault, SLIST_FIRST(&vault->drain_waiters));
}

const char *vault_drain(struct vault *vault, const char *uri, struct vault_drain *drain)
{
    uint64_t links = links_called(vault, uri);
    if (!links)
        return UNKNOWN_BLADE;
    bool has_pages = false;
    bool has_other = false;
    for (int i = 0; i < (int)vault->link_count; i++) {
        const struct link *link = vault->links[i];
        if (!(links & bit_at(i)))
            has_other |= link_is_up(link) && !link_is_leaving(link);
        else if (link->alias_of != NO_BLADE)
            return "that is a second address of a blade; use the one that `memblade stat` lists";
        else
            has_pages |= link_pages(link) > 0;
    }
    if (has_pages && !has_other && !drain->fits_at_home)
        return "its pages have nowhere to go; raise the host's --local until they fit, or give it "
               "another --blade that is up, or --spill";
    struct drain_waiter *waiter = must_allocate(1, sizeof(*waiter));
    waiter->drain = drain;
    waiter->name = store_name(uri);
    drain->waiter = waiter;
    SLIST_INSERT_HEAD(&vault->drain_waiters, waiter, siblings);
    set_drained(vault, links, true);
    FOR_EACH_BIT (i, links)
        vault->links[i]->comes_home = drain->fits_at_home;
    mend_now(vault);
    return NULL;
}

void vault_stop_waiting(struct vault *vault, struct vault_drain *drain)
{
    (void)vault;
    struct drain_waiter *waiter = drain->waiter;
    if (waiter)
        waiter->drain = NULL;
    drain->waiter = NULL;
}

const char *vault_undrain(struct vault *vault, const char *uri)
{
    uint64_t links = links_called(vault, uri);
    if (!links)
        return UNKNOWN_BLADE;
    set_drained(vault, links, false);
    mend_now(vault);
    return NULL;
}

/* Every incarnation that has been at this address. */
static blade_set blades_called(const struct vault *vault, const char *uri)
{
    char *name = store_name(uri);
    uint64_t links = links_called(vault, uri);
    blade_set found = 0;
    FOR_EACH_BIT (blade, blades_known(vault)) {
        const char *address = record_of(vault, blade)->name;
        if (strcmp(address, name) == 0)
            found |= bit_at(blade);
        FOR_EACH_BIT (i, links)
            if (strcmp(address, vault->links[i]->name) == 0)
                found |= bit_at(blade);
    }
    free(name);
    return found;
}

/* The copies of a deposit that are given up. */
static blade_set doomed_copies(const struct deposit *deposit, const struct vault_loss *loss)
{
    blade_set doomed = loss->dead | (deposit->flags & DEPOSIT_DAMAGED ? loss->answering : 0);
    return deposit_blades(deposit, COPY_STORED) & doomed;
}

static bool has_damage(const struct vault *vault, blade_set blades)
{
    for (uint32_t number = 1; number < vault->table.header->end; number++)
        if (doomed_copies(deposit_at(vault, number), &(struct vault_loss){.answering = blades}))
            return true;
    return false;
}

const char *vault_foresee_loss(struct vault *vault, const char *uri, struct vault_loss *loss)
{
    blade_set blades = blades_called(vault, uri);
    *loss = (struct vault_loss){.dead = blades & ~vault->up};
    if (!blades)
        return links_called(vault, uri) ? "that blade has never held a page of this host"
                                        : UNKNOWN_BLADE;
    FOR_EACH_BIT (blade, blades & vault->up)
        if (vault->blades[blade].link->silent_ticks >= STUCK_TICKS)
            loss->dead |= bit_at(blade);
    if (has_damage(vault, blades & ~loss->dead))
        loss->answering = blades & ~loss->dead;
    if (!loss->dead && !loss->answering)
        return "that blade answers, and no page on it is known to be damaged; drain it instead";
    return NULL;
}

bool vault_would_lose(const struct vault *vault, const struct vault_loss *loss, uint32_t deposit)
{
    if (!deposit_is_live(vault, deposit))
        return false;
    const struct deposit *entry = deposit_at(vault, deposit);
    blade_set doomed = doomed_copies(entry, loss);
    return doomed && doomed == deposit_blades(entry, COPY_STORED);
}

/* A blade that still answers loses only its damaged pages, also those not yet found. One that does
 * not loses all, but they are remembered as drops, so that it is left clean if it ever returns. */
const char *vault_declare_lost(struct vault *vault, const char *uri)
{
    struct vault_loss loss;
    const char *refusal = vault_foresee_loss(vault, uri, &loss);
    if (refusal)
        return refusal;
    uint64_t count = 0;
    for (uint32_t number = 1; number < vault->table.header->end; number++) {
        FOR_EACH_BIT (blade, doomed_copies(deposit_at(vault, number), &loss)) {
            drop_copy(vault, number, blade);
            count++;
        }
    }
    FOR_EACH_BIT (blade, loss.answering)
        record_of(vault, blade)->written_off_below = vault->table.header->next_key;
    FOR_EACH_BIT (blade, loss.dead) {
        record_of(vault, blade)->lost = true;
        if (!vault->blades[blade].link)
            drops_abandon(vault, blade);
    }
    log_warning("%s is declared lost: %llu copies are given up, and %llu pages have none left",
                record_of(vault, __builtin_ctzll(loss.dead | loss.answering))->name,
                (unsigned long long)count, (unsigned long long)vault->table.health.lost);
    tasks_advance(vault);
    mend_now(vault);
    return NULL;
}
