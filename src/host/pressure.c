#include "host/pressure.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "host/auto_budget.h"
#include "host/export.h"
#include "host/portions.h"

#define LOOK_AGAIN_NS MILLISECONDS(500) /* for a new limit, or a process that has been moved */
#define LOOK_AGAIN_FOR_EACH_NS MILLISECONDS(5)
#define MOUNTS_LAST_NS SECONDS(10)
#define YIELD_KNOWN_AFTER MIB(8)

struct enclosure {
    LIST_ENTRY(enclosure) link;
    char *folder;             /* NULL for the machine */
    struct enclosure *parent; /* likewise */

    struct census {
        size_t members; /* guests that are connected */
        uint64_t pages;
        bool has_host;
        bool has_all;
    } census, census_read;

    uint64_t due_ns;
    bool is_limited;
    struct memory_room room;
    uint64_t keep_bytes;
    uint64_t allowed_pages;

    struct portion *portions; /* during pressure_cap() */
    size_t portion_count;
};

#define FOR_EACH_AROUND(around, innermost)                                                         \
    for (struct enclosure * (around) = (innermost); (around); (around) = (around)->parent)

static struct enclosure *add_enclosure(struct pressure *pressure, char *folder)
{
    struct enclosure *enclosure = must_allocate(1, sizeof(*enclosure));
    enclosure->folder = folder;
    LIST_INSERT_HEAD(&pressure->enclosures, enclosure, link);
    return enclosure;
}

static struct enclosure *find_enclosure(const struct pressure *pressure, const char *folder)
{
    struct enclosure *enclosure;
    LIST_FOREACH (enclosure, &pressure->enclosures, link)
        if (enclosure->folder && strcmp(enclosure->folder, folder) == 0)
            return enclosure;
    return NULL;
}

/* Finds or adds the enclosure of a process, and those around it. */
static struct enclosure *locate(struct pressure *pressure, pid_t pid, struct enclosure *otherwise)
{
    char *folder = cgroup_folder_in(pressure->mounts, pid);
    if (!folder)
        return otherwise;
    struct enclosure *innermost = NULL, **next = &innermost;
    while (!(*next = find_enclosure(pressure, folder))) {
        *next = add_enclosure(pressure, must_format("%s", folder));
        next = &(*next)->parent;
        if (!cgroup_go_up(folder)) {
            *next = pressure->machine;
            break;
        }
    }
    free(folder);
    return innermost;
}

static uint64_t look_again_ns(const struct host *host)
{
    return max_u64(LOOK_AGAIN_NS, host->guest_count * LOOK_AGAIN_FOR_EACH_NS);
}

static void locate_all(struct host *host, uint64_t now)
{
    struct pressure *pressure = &host->pressure;
    if (!pressure->machine)
        pressure->machine = add_enclosure(pressure, NULL);
    if (!pressure->mounts || now / MOUNTS_LAST_NS != pressure->located_ns / MOUNTS_LAST_NS) {
        free(pressure->mounts);
        pressure->mounts = cgroup_read_mounts();
        pressure->located_ns = 0;
    }
    if (!pressure->located_ns || now - pressure->located_ns >= LOOK_AGAIN_NS) {
        pressure->own = locate(pressure, 0, pressure->machine);
        pressure->located_ns = now;
    }
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        struct guest_sizing *sizing = &guest->sizing;
        pid_t pid = (pid_t)guest->header->pid;
        if (!guest->socket.active || guest_is_export(guest)) {
            sizing->enclosure = NULL;
        } else if (!sizing->enclosure || now - sizing->located_ns >= look_again_ns(host)) {
            sizing->enclosure = pid > 0 ? locate(pressure, pid, pressure->own) : pressure->own;
            sizing->located_ns = now;
        }
    }
}

/* Returns the pages of guests that are in no enclosure. */
static uint64_t take_census(struct host *host)
{
    struct pressure *pressure = &host->pressure;
    struct enclosure *enclosure;
    uint64_t elsewhere = 0;
    LIST_FOREACH (enclosure, &pressure->enclosures, link)
        enclosure->census = (struct census){0};
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        uint64_t pages = guest_local_pages(guest);
        elsewhere += guest->sizing.enclosure ? 0 : pages;
        FOR_EACH_AROUND (around, guest->sizing.enclosure) {
            around->census.members++;
            around->census.pages += pages;
        }
    }
    FOR_EACH_AROUND (around, pressure->own) {
        around->census.has_host = true;
        around->census.has_all = around->census.members == pressure->machine->census.members;
    }
    return elsewhere;
}

static void learn_yield(struct host *host)
{
    uint64_t remote = 0, embedded = vault_memory(host->vault).page_bytes;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        remote += guest->sizing.charged_remote * PAGE_BYTES;
    if (remote >= YIELD_KNOWN_AFTER)
        host->pressure.yield = (double)excess_u64(remote, embedded) / (double)remote;
}

static void read_enclosure(struct host *host, struct enclosure *enclosure, uint64_t now)
{
    const struct census *census = &enclosure->census;
    enclosure->census_read = *census;
    if (!enclosure->folder)
        enclosure->room = free_memory_of_machine();
    enclosure->is_limited =
        !enclosure->folder || free_memory_of_cgroup(enclosure->folder, &enclosure->room);
    enclosure->due_ns = now + look_again_ns(host);
    if (!enclosure->is_limited)
        return;
    if (census->members > 0)
        enclosure->due_ns = now + auto_budget_interval_ns(&enclosure->room);
    if (census->has_host)
        learn_yield(host);
    uint64_t total = enclosure->room.total_bytes;
    struct keep_free keep = host->options->keep_free;
    /* A size that was meant for the machine must not use up a guest's small cgroup. */
    if (!census->has_host)
        keep.bytes = min_u64(keep.bytes, keep_free_bytes(&(struct keep_free){0}, total));
    struct memory_reading reading = {
        enclosure->room, (census->pages + (census->has_all ? host->filled_frames : 0)) * PAGE_BYTES,
        census->has_host ? host->pressure.yield : 1};
    enclosure->keep_bytes = keep_free_bytes(&keep, total);
    enclosure->allowed_pages = auto_budget_bytes(&reading, &keep) / PAGE_BYTES;
}

static bool is_due(const struct enclosure *enclosure, uint64_t now)
{
    return now >= enclosure->due_ns ||
           (enclosure->is_limited && (enclosure->census.members != enclosure->census_read.members ||
                                      enclosure->census.has_all != enclosure->census_read.has_all));
}

/* A fixed budget is the operator's own answer to the limits around the host. */
static bool is_heeded(const struct host *host, const struct enclosure *enclosure)
{
    return enclosure->is_limited &&
           (!enclosure->census.has_host || host->options->local_bytes == LOCAL_AUTO);
}

static bool gives_ceilings(const struct host *host, const struct enclosure *enclosure)
{
    return is_heeded(host, enclosure) && !enclosure->census.has_all;
}

static void forget(struct enclosure *enclosure)
{
    LIST_REMOVE(enclosure, link);
    free(enclosure->folder);
    free(enclosure);
}

static bool is_in_use(const struct enclosure *enclosure)
{
    return enclosure->census.members > 0 || enclosure->census.has_host;
}

static void forget_unused(struct pressure *pressure)
{
    for (struct enclosure *next, *enclosure = LIST_FIRST(&pressure->enclosures); enclosure;
         enclosure = next) {
        next = LIST_NEXT(enclosure, link);
        if (!is_in_use(enclosure))
            forget(enclosure);
    }
}

static void summarise(struct host *host, uint64_t now)
{
    struct pressure *pressure = &host->pressure;
    const struct enclosure *enclosure, *tightest = pressure->machine;
    bool is_short = false;
    pressure->due_ns = UINT64_MAX;
    LIST_FOREACH (enclosure, &pressure->enclosures, link) {
        if (enclosure->is_limited && enclosure->census.has_all &&
            enclosure->allowed_pages < tightest->allowed_pages)
            tightest = enclosure;
        if (!is_heeded(host, enclosure) || enclosure->census.members == 0)
            continue;
        pressure->due_ns = min_u64(pressure->due_ns, enclosure->due_ns);
        is_short |= enclosure->room.free_bytes < enclosure->keep_bytes / 2;
    }
    pressure->auto_pages = tightest->allowed_pages;
    pressure->free_bytes = tightest->room.free_bytes;
    pressure->keep_free_bytes = tightest->keep_bytes;
    if (!is_short || !pressure->short_since_ns)
        pressure->short_since_ns = is_short ? now : 0;
}

void pressure_update(struct host *host, uint64_t now, bool all)
{
    struct pressure *pressure = &host->pressure;
    locate_all(host, now);
    uint64_t elsewhere = take_census(host);
    struct enclosure *enclosure;
    LIST_FOREACH (enclosure, &pressure->enclosures, link)
        if (is_in_use(enclosure) && (all || is_due(enclosure, now)))
            read_enclosure(host, enclosure, now);
    summarise(host, now);
    forget_unused(pressure);
    /* What an absent guest uses is not known, and is already missing from what is free. */
    uint64_t fixed = host->options->local_bytes;
    host->limit_pages = fixed == LOCAL_AUTO ? pressure->auto_pages + elsewhere : fixed / PAGE_BYTES;
}

static struct enclosure *enclosure_of(const struct need *need)
{
    return ((const struct guest *)need->guest)->sizing.enclosure;
}

static void ask_for_portion(struct enclosure *enclosure, const struct need *need)
{
    if (!enclosure->portions)
        enclosure->portions = must_allocate(enclosure->census.members, sizeof(struct portion));
    uint64_t held = need->resident + 2 * need_margin(need);
    uint64_t most = need->active || need->refaulting || need->coming_home ? need->max : held;
    enclosure->portions[enclosure->portion_count++] =
        (struct portion){.most = most, .weight = need->weight};
}

static void divide_enclosure(struct enclosure *enclosure)
{
    size_t count = enclosure->portion_count;
    uint64_t left = portions_divide(enclosure->allowed_pages, enclosure->portions, count);
    for (size_t i = 0; i < count; i++)
        enclosure->portions[i].given += left / count;
}

void pressure_cap(struct host *host, struct need *needs, size_t count)
{
    struct enclosure *enclosure;
    for (size_t i = 0; i < count; i++)
        FOR_EACH_AROUND (around, enclosure_of(&needs[i]))
            if (gives_ceilings(host, around))
                ask_for_portion(around, &needs[i]);
    LIST_FOREACH (enclosure, &host->pressure.enclosures, link)
        if (enclosure->portions)
            divide_enclosure(enclosure);
    for (size_t i = count; i-- > 0;)
        FOR_EACH_AROUND (around, enclosure_of(&needs[i]))
            if (around->portions)
                needs[i].max =
                    min_u64(needs[i].max, around->portions[--around->portion_count].given);
    LIST_FOREACH (enclosure, &host->pressure.enclosures, link) {
        free(enclosure->portions);
        enclosure->portions = NULL;
    }
}

void pressure_finish(struct host *host)
{
    for (struct enclosure *next, *enclosure = LIST_FIRST(&host->pressure.enclosures); enclosure;
         enclosure = next) {
        next = LIST_NEXT(enclosure, link);
        forget(enclosure);
    }
    free(host->pressure.mounts);
}

uint64_t pressure_cgroup_limit(const struct guest *guest)
{
    uint64_t lowest = UINT64_MAX;
    FOR_EACH_AROUND (around, guest->sizing.enclosure)
        if (around->folder && around->is_limited)
            lowest = min_u64(lowest, around->room.total_bytes);
    return lowest == UINT64_MAX ? 0 : lowest;
}

uint64_t pressure_most_for(const struct guest *guest)
{
    uint64_t most = UINT64_MAX, own = guest_local_pages(guest);
    FOR_EACH_AROUND (around, guest->sizing.enclosure)
        if (gives_ceilings(guest->host, around))
            most = min_u64(most, excess_u64(around->allowed_pages + own, around->census.pages));
    return most;
}

bool pressure_is_dire(const struct host *host)
{
    FOR_EACH_AROUND (around, host->pressure.own)
        if (around->is_limited && around->room.free_bytes < around->keep_bytes / 4)
            return true;
    return false;
}
