/* An export may be this machine's swap. So while there is one, the host's memory is locked, and the
 * tables that writes fill are allocated beforehand: in steps, since other guests are waiting. */
#include <string.h>
#include <sys/vfs.h>

#include "base/clock.h"
#include "base/free_memory.h"
#include "base/log.h"
#include "base/swap_safety.h"
#include "host/export.h"

#define HEAP_BYTES MIB(8) /* the buffers of links to blades, and lists of drops */
/* Overwritten pages keep their deposits until the blade has confirmed the drop. */
#define TURNOVER_PAGES 8192
#define STEP_BLOCKS 65536
#define STEP_PAUSE_NS MILLISECONDS(1)
/* Tables take 3% of what they describe, so a huge, sparse export gets only a part in advance. */
#define MOST_BLOCKS_PER_RAM_PAGE 2
#define STATE_BYTES_PER_BLOCK 96

static struct {
    struct host *host; /* NULL while there is no export */
    unsigned risks;
    uint64_t most_blocks; /* for all exports together */
    uint64_t done_blocks;
    struct timer step;
} protection;

/* An export's part of `blocks`, which they take in the order of the list. 0 for another guest. */
static uint64_t share_of(const struct guest *export, uint64_t blocks)
{
    if (!guest_is_export(export))
        return 0;
    for (const struct guest *guest = TAILQ_FIRST(&export->host->guests); guest != export;
         guest = TAILQ_NEXT(guest, link))
        blocks = excess_u64(blocks, export_header_of(guest)->blocks);
    return min_u64(blocks, export_header_of(export)->blocks);
}

static void populate_holds(const struct guest *guest, uint64_t holds)
{
    swap_safety_populate(guest->header, PAGE_BYTES + guest->hold_capacity * sizeof(uint32_t), true);
    swap_safety_populate(guest->entries,
                         min_u64(guest->hold_capacity, holds + 1) * sizeof(uint32_t), true);
}

/* Returns how many pages the group's guests may come to hold. */
static uint64_t reserve_group(struct group *group)
{
    static uint64_t warned_ns;
    uint64_t pages = 0;
    bool has_export = false;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &group->host->guests, link) {
        if (guest->group != group)
            continue;
        uint64_t holds = max_u64(guest->hold_count, share_of(guest, protection.done_blocks));
        has_export |= guest_is_export(guest);
        pages += holds;
        populate_holds(guest, holds);
    }
    if (has_export && !group_reserve(group, pages + (uint64_t)STORE_REQUESTS * REQUEST_PAGES) &&
        log_is_due(&warned_ns))
        log_warning("cannot allocate an export's tables in advance, so it is not safe as swap; "
                    "make %s larger",
                    group->host->state.path);
    const struct reverse_map *map = &group->reverse_map;
    swap_safety_populate(group->records, group->capacity * sizeof(*group->records), true);
    swap_safety_populate(group->notes, group->capacity * sizeof(*group->notes), true);
    swap_safety_populate(map->entries, map->room * sizeof(*map->entries), true);
    return pages;
}

static void reserve(struct host *host, bool is_last_step)
{
    uint64_t pages = TURNOVER_PAGES;
    struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        pages += reserve_group(group);
    vault_reserve(host->vault, pages);
    if (is_last_step)
        swap_safety_reserve_heap(HEAP_BYTES);
}

static uint64_t blocks_of_exports(const struct host *host)
{
    uint64_t blocks = 0;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        blocks += export_header_of(guest)->blocks;
    return blocks;
}

static void take_step(struct timer *timer)
{
    struct host *host = protection.host;
    uint64_t wanted = min_u64(blocks_of_exports(host), protection.most_blocks);
    protection.done_blocks = min_u64(wanted, protection.done_blocks + STEP_BLOCKS);
    if (wanted > 0)
        reserve(host, protection.done_blocks == wanted);
    if (protection.done_blocks < wanted) {
        loop_start_timer(host->loop, timer, STEP_PAUSE_NS);
        return;
    }
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (guest_is_export(guest))
            export_header_of(guest)->is_preparing = false;
}

static uint64_t most_blocks(const struct host *host)
{
    struct statfs state = {0};
    fstatfs(host->state.folder, &state);
    uint64_t state_bytes = state.f_blocks ? state.f_blocks * (uint64_t)state.f_bsize : UINT64_MAX;
    return min_u64(MOST_BLOCKS_PER_RAM_PAGE * (free_memory_here().total_bytes / PAGE_BYTES),
                   state_bytes / 2 / STATE_BYTES_PER_BLOCK);
}

void exports_protect(struct host *host)
{
    bool is_needed = blocks_of_exports(host) > 0;
    if (protection.host && !is_needed) {
        loop_stop_timer(host->loop, &protection.step);
        vault_reserve(host->vault, 0);
        swap_safety_end();
    } else if (!protection.host && is_needed) {
        protection.risks = swap_safety_begin();
        protection.most_blocks = protection.risks & SWAP_RISK_NOT_LOCKED ? 0 : most_blocks(host);
        protection.done_blocks = 0;
        protection.step.expired = take_step;
    }
    protection.host = is_needed ? host : NULL;
    if (is_needed)
        loop_start_timer(host->loop, &protection.step, 0);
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
    welcome->swap_risks = protection.risks;
    welcome->reserved_blocks = share_of(guest, protection.most_blocks);
    welcome->has_local_blade = options->blade_count == 0;
    for (size_t i = 0; i < options->blade_count; i++)
        welcome->has_local_blade |= is_local(options->blades[i]);
}
