/* All that the agent learns from /proc. */
#include "agent/os/proc.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "agent/os/protection.h"
#include "agent/os/relatives.h"
#include "kernel/calls.h"
#include "kernel/fork.h"
#include "kernel/space.h"
#include "scheduler.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)

bool proc_each_mapping(bool with_flags, visit_mapping *visit, void *context)
{
    preempt();
    for (uintptr_t at = PROGRAM_START, end; at < FRESH_LEAF; at = end) {
        const struct traits *traits = &entry_at(at)->traits;
        char flags[32] = "";
        end = mapping_end(at, FRESH_LEAF);
        if (with_flags)
            snprintf(flags, sizeof(flags), "VmFlags:%s%s", traits->watch ? " um" : "",
                     traits->is_wiped_on_fork ? " wf" : "");
        if (traits->origin)
            visit(&(struct mapping){.start = at,
                                    .end = end,
                                    .is_private_anonymous = !traits->maps_frames,
                                    .flags = flags},
                  context);
    }
    for (size_t i = 0; i < mappings_hoarded(); i++) {
        uintptr_t start = SPACE_END + i * PAGE_BYTES;
        visit(&(struct mapping){.start = start, .end = start + PAGE_BYTES, .flags = ""}, context);
    }
    return true;
}

uint64_t proc_number(const char *path)
{
    return strstr(path, "max_map_count") ? MAPPING_LIMIT : 0;
}

int proc_status_if_finished(unsigned own_threads)
{
    (void)own_threads;
    return -1;
}

uint64_t os_pages_borne_by_relatives(uint64_t pages)
{
    uint64_t inherited = 0;
    FOR_EACH_PAGE (at, PROGRAM_START, PROGRAM_END)
        inherited += entry_at(at)->page && entry_at(at)->page->is_inherited;
    return relative_is_alive() ? min_u64(pages, inherited) / 2 : 0;
}

struct protection protection_at(uintptr_t start, uintptr_t end)
{
    preempt();
    if (!is_mapped(start, start + PAGE_BYTES))
        return (struct protection){.end = end, .access = READ_WRITE};
    return (struct protection){.end = mapping_end(start, end),
                               .access = entry_at(start)->traits.access};
}

bool protection_is_plain(uintptr_t start, uintptr_t end)
{
    for (struct protection found; start < end; start = found.end)
        if ((found = protection_at(start, end)).access != READ_WRITE)
            return false;
    return true;
}

/* As before Linux 6.17, so that nobody asks for the next mapping. */
bool protection_moves_several_mappings(void)
{
    return false;
}

struct span protection_next_mapping(uintptr_t address)
{
    (void)address;
    return (struct span){UINTPTR_MAX, UINTPTR_MAX};
}
