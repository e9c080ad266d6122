/* An export may be this machine's swap. So while there is one, the host's memory is locked, and the
 * tables that writes fill are allocated beforehand. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/swap_safety.h"
#include "host/export.h"

#define HEAP_BYTES MIB(8) /* the buffers of links to blades, and lists of drops */
/* Overwritten pages keep their deposits until the blade has confirmed the drop. */
#define TURNOVER_PAGES 8192
/* Tables take 3% of what they describe, so a huge, sparse export gets only a part in advance. */
#define RESERVED_BLOCKS_PER_RAM_PAGE 2

static bool is_protected;
static unsigned risks;

/* In the order of the list, until the host's limit is used up. */
static uint64_t reserved_blocks(const struct guest *export)
{
    uint64_t left = RESERVED_BLOCKS_PER_RAM_PAGE * (uint64_t)sysconf(_SC_PHYS_PAGES);
    for (const struct guest *guest = TAILQ_FIRST(&export->host->guests); guest != export;
         guest = TAILQ_NEXT(guest, link))
        left = excess_u64(left, export_header_of(guest)->blocks);
    return risks & SWAP_RISK_NOT_LOCKED ? 0 : min_u64(left, export_header_of(export)->blocks);
}

static void populate_holds(const struct guest *guest)
{
    size_t bytes = guest->hold_capacity * sizeof(uint32_t);
    swap_safety_populate(guest->header, PAGE_BYTES + bytes, true);
    swap_safety_populate(guest->entries,
                         min_u64(bytes, (reserved_blocks(guest) + 1) * sizeof(uint32_t)), true);
}

/* Returns how many pages the group's guests may come to hold. */
static uint64_t reserve_group(struct group *group)
{
    uint64_t pages = 0;
    bool has_export = false;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &group->host->guests, link) {
        if (guest->group != group)
            continue;
        has_export |= guest_is_export(guest);
        pages += max_u64(guest->hold_count, reserved_blocks(guest));
        populate_holds(guest);
    }
    if (has_export && !group_reserve(group, pages + STORE_REQUESTS * REQUEST_PAGES))
        log_warning("cannot allocate an export's tables in advance; make %s larger",
                    group->host->state.path);
    const struct reverse_map *map = &group->reverse_map;
    swap_safety_populate(group->records, group->capacity * sizeof(*group->records), true);
    swap_safety_populate(group->notes, group->capacity * sizeof(*group->notes), true);
    swap_safety_populate(map->entries, map->room * sizeof(*map->entries), true);
    return pages;
}

static bool has_export(const struct host *host)
{
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (guest_is_export(guest))
            break;
    return guest != NULL;
}

void exports_protect(struct host *host)
{
    bool was_protected = is_protected;
    is_protected = has_export(host);
    if (was_protected && !is_protected) {
        vault_reserve(host->vault, 0);
        swap_safety_end();
    }
    if (is_protected && !was_protected)
        risks = swap_safety_begin();
    if (!is_protected || risks & SWAP_RISK_NOT_LOCKED)
        return;
    uint64_t pages = TURNOVER_PAGES;
    struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        pages += reserve_group(group);
    vault_reserve(host->vault, pages);
    swap_safety_reserve_heap(HEAP_BYTES);
}

static bool is_local(const char *uri)
{
    static const char *const signs[] = {"://127.", "://localhost", "://[::1]", "@127.",
                                        "@localhost"};
    for (size_t i = 0; i < COUNT_OF(signs); i++)
        if (strstr(uri, signs[i]))
            return true;
    return strncmp(uri, "shm:", strlen("shm:")) == 0;
}

void export_describe_protection(const struct guest *guest, struct export_welcome *welcome)
{
    const struct host_options *options = guest->host->options;
    welcome->swap_risks = risks;
    welcome->reserved_blocks = reserved_blocks(guest);
    welcome->has_local_blade = options->blade_count == 0;
    for (size_t i = 0; i < options->blade_count; i++)
        welcome->has_local_blade |= is_local(options->blades[i]);
}
