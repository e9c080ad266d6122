#include "host/savings.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "base/file.h"
#include "host/balance.h"
#include "host/tally.h"
#include "service/json_values.h"

#define AGENT_BYTES KIB(256) /* its stacks, buffers and data, as measured */

void savings_note_holds(struct guest *guest)
{
    struct guest_limits *limits = &guest->header->limits;
    bool is_new = limits->counted_for != guest->id;
    if (is_new && limits->counted_for)
        limits->inherited_holds = guest->hold_count;
    limits->counted_for = guest->id;
    limits->inherited_holds = (uint32_t)min_u64(limits->inherited_holds, guest->hold_count);
}

/* Without memblade, a child would share with its parent the pages that it has not changed. */
static uint64_t demand_of_run(const struct keyed_guest *first, const struct keyed_guest *end)
{
    uint64_t bytes = 0, inherited = 0, largest = 0;
    bool has_ancestor = false;
    for (const struct keyed_guest *member = first; member < end; member++) {
        const struct guest *guest = member->guest;
        uint64_t held = guest_stat(guest, STAT_SHARED) + guest_stat(guest, STAT_REMOTE);
        uint64_t common = min_u64(held, guest->header->limits.inherited_holds * PAGE_BYTES);
        bytes += guest_local_pages(guest) * PAGE_BYTES + held + guest_stat(guest, STAT_ZERO_SAVED);
        inherited += common;
        largest = max_u64(largest, common);
        has_ancestor |= common == 0;
    }
    return bytes - inherited + (has_ancestor ? 0 : largest);
}

static uint64_t demand_bytes(const struct host *host)
{
    struct keyed_guest *sorted = tally_sort(host, limits_run);
    uint64_t bytes = 0;
    for (size_t first = 0, end; first < host->guest_count; first = end) {
        end = tally_end_of_key(host, sorted, first);
        bytes += demand_of_run(sorted + first, sorted + end);
    }
    free(sorted);
    return bytes;
}

static uint64_t file_bytes(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 ? (uint64_t)status.st_blocks * 512 : 0;
}

static uint64_t channel_bytes(struct channel *channel)
{
    static unsigned char present[(sizeof(*channel) + PAGE_BYTES - 1) / PAGE_BYTES];
    uint64_t pages = 0;
    if (channel && mincore(channel, sizeof(*channel), present) == 0)
        for (size_t i = 0; i < sizeof(present); i++)
            pages += present[i] & 1;
    return pages * PAGE_BYTES;
}

static uint64_t overhead_bytes(const struct host *host)
{
    uint64_t bytes = KIB(file_read_number("/proc/self/status", "RssAnon:"));
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        bytes += AGENT_BYTES + guest_stat(guest, STAT_TABLES) + channel_bytes(guest->channel) +
                 file_bytes(guest->file);
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        bytes += file_bytes(group->records_fd);
    return bytes;
}

void savings_describe(struct host *host, json_t *stats)
{
    struct vault_memory vault = vault_memory(host->vault);
    uint64_t demand = demand_bytes(host), overhead = overhead_bytes(host) + vault.overhead_bytes;
    uint64_t used = balance_local_pages(host) * PAGE_BYTES + vault.page_bytes + overhead;
    json_object_set_new(stats, "net_saved_bytes",
                        json_integer((json_int_t)demand - (json_int_t)used));
    json_put_count(stats, "demand_bytes", demand);
    json_put_count(stats, "embedded_blade_bytes", vault.page_bytes);
    json_put_count(stats, "overhead_bytes", overhead);
}
