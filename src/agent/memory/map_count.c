#include "agent/memory/map_count.h"

#include "agent/core/guest.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/proc.h"
#include "base/clock.h"
#include "base/fault_points.h"

#define DEFAULT_MAP_LIMIT 65530
#define RECOUNT_NS SECONDS(10)

static struct {
    uint64_t limit;
    uint64_t counted; /* mappings, when last counted */
    uint64_t added;   /* at most, since then */
    uint64_t counted_ns;
    bool is_wanted_by_program;
} maps;

static void count_mapping(const struct mapping *mapping, void *count)
{
    (void)mapping;
    (*(uint64_t *)count)++;
}

static uint64_t percent_of_mappings_used(void)
{
    if (!maps.limit || maps.added > maps.limit / 16 || clock_now() > maps.counted_ns + RECOUNT_NS) {
        uint64_t limit = fault_point(guest.faults, "map-limit");
        limit = limit ? limit : proc_number("/proc/sys/vm/max_map_count");
        maps.limit = limit ? limit : DEFAULT_MAP_LIMIT;
        uint64_t count = 0;
        bool known = proc_each_mapping(false, count_mapping, &count);
        maps.counted = known ? count : maps.counted + maps.added;
        maps.added = 0;
        maps.counted_ns = clock_now();
    }
    return 100 * (maps.counted + maps.added) / maps.limit;
}

size_t map_count_shortest_run(void)
{
    /* Short runs get only the first part, so that long ones found later still have room. */
    static const struct {
        uint64_t below_percent;
        size_t pages;
    } steps[] = {{40, 1}, {50, 2}, {60, 4}, {70, 8}, {75, 32}};
    uint64_t used = percent_of_mappings_used();
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        if (used < steps[i].below_percent)
            return maps.is_wanted_by_program ? LEAF_PAGES / 2 : steps[i].pages;
    return SIZE_MAX;
}

bool map_count_allows_split(void)
{
    return !maps.is_wanted_by_program && percent_of_mappings_used() < 85;
}

void map_count_note_splice(void)
{
    maps.added += 2;
}

bool map_count_is_nearly_full(void)
{
    maps.limit = 0; /* count them again */
    bool is_full = percent_of_mappings_used() >= 95;
    maps.is_wanted_by_program |= is_full;
    return is_full;
}
