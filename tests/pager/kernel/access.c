#include "kernel/access.h"

#include <sys/mman.h>

#include "kernel/fork.h"
#include "kernel/frame_file.h"
#include "kernel/messages.h"
#include "kernel/space.h"
#include "report.h"

static bool is_watched_hole(uintptr_t address)
{
    const struct entry *entry = entry_at(address);
    bool is_minor = entry->traits.maps_frames && frame_file_has(frame_at(address));
    unsigned mode = is_minor ? UFFDIO_REGISTER_MODE_MINOR : UFFDIO_REGISTER_MODE_MISSING;
    return entry->kind == HOLE && (entry->traits.watch & mode);
}

static void copy_on_write(uintptr_t address)
{
    struct entry *entry = entry_at(address);
    bool is_loose_part = entry->page && entry->page->huge_page && !entry->is_huge;
    if (!entry->page || (entry->page->is_inherited && (relative_is_alive() || is_loose_part)))
        page_create(address, entry_read(address));
    else
        entry->page->is_inherited = false;
}

enum outcome access_try(uintptr_t address, bool is_write)
{
    struct entry *entry = entry_at(address);
    if (!entry->traits.origin || !(entry->traits.access & (is_write ? PROT_WRITE : PROT_READ)))
        return ACCESS_SIGSEGV;
    if (entry->kind == POISON)
        return ACCESS_SIGBUS;
    if (is_watched_hole(address)) {
        fault_raise(address, is_write ? UFFD_PAGEFAULT_FLAG_WRITE : 0);
        return ACCESS_AGAIN;
    }
    if (is_write && entry->is_protected) {
        meet(entry->kind == FRAME_PAGE ? WRITE_TO_FRAME : WRITE_TO_CLEAN_PAGE);
        fault_raise(address, UFFD_PAGEFAULT_FLAG_WRITE | UFFD_PAGEFAULT_FLAG_WP);
        return ACCESS_AGAIN;
    }
    if (entry->kind == HOLE && entry->traits.maps_frames)
        frame_file_map(address);
    else if (entry->kind == HOLE)
        entry->kind = ZERO_PAGE;
    if (is_write)
        copy_on_write(address);
    return ACCESS_GRANTED;
}

enum outcome access_page(uintptr_t address, bool is_write)
{
    enum outcome outcome;
    while ((outcome = access_try(address, is_write)) == ACCESS_AGAIN)
        continue;
    return outcome;
}
