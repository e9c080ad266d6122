/* The userfaultfd's ioctls, with each way in which Linux lets them fall short. */
#include <errno.h>
#include <sys/mman.h>

#include "kernel/calls.h"
#include "kernel/frame_file.h"
#include "kernel/messages.h"
#include "kernel/space.h"
#include "report.h"
#include "scenario.h"

/* A call that fills the holes from `to` on, one page at a time. */
struct filling {
    const char *name;
    long (*fill)(uintptr_t to, uintptr_t from);
    uintptr_t to, from;
    size_t bytes;
    bool protects;
    __s64 *done;
};

static bool is_one_watched_mapping(uintptr_t start, size_t bytes)
{
    return entry_at(start)->traits.watch && mapping_end(start, start + bytes) == start + bytes;
}

static bool is_changing(void)
{
    if (change_is_under_way())
        meet(CALL_DURING_CHANGE);
    return change_is_under_way();
}

static long copy_page(uintptr_t to, uintptr_t from)
{
    page_create(to, content_read((const void *)from));
    return 0;
}

static long map_zero_page(uintptr_t to, uintptr_t unused)
{
    (void)unused;
    require(!entry_at(to)->traits.maps_frames || frame_file_has(frame_at(to)),
            "ZEROPAGE at %#lx would put zeros in the group's frame file", to);
    if (entry_at(to)->traits.maps_frames)
        page_create(to, ZEROS);
    else
        entry_at(to)->kind = ZERO_PAGE;
    return 0;
}

static long map_frame(uintptr_t to, uintptr_t unused)
{
    (void)unused;
    if (!entry_at(to)->traits.maps_frames)
        return -EINVAL;
    if (!frame_file_has(frame_at(to)))
        return -EFAULT;
    meet(FRAME_MAPPED);
    frame_file_map(to);
    return 0;
}

static long poison_page(uintptr_t to, uintptr_t unused)
{
    (void)unused;
    entry_at(to)->kind = POISON;
    return 0;
}

static long move_page(uintptr_t to, uintptr_t from)
{
    const struct physical *page = entry_at(from)->page;
    if (entry_at(from)->kind == POISON)
        return -EFAULT;
    if (page && (page->is_inherited || page->pins > 0)) {
        meet(page->pins > 0 ? MOVE_MET_PIN : MOVE_MET_INHERITED_PAGE);
        return -EBUSY;
    }
    if (page && huge_page_has(page, true))
        return -EBUSY;
    if (page && !huge_page_split(page)) {
        /* The agent cannot split a huge page before a raw call cuts it, and then has to wait. */
        require(scenario.makes_raw_calls, "MOVE spins on the held huge page at %#lx", from);
        return -EAGAIN;
    }
    if (page && page->references > 0)
        meet(REFERENCED_PAGE_MOVED);
    entry_move(to, from);
    return 0;
}

static long finish(const struct filling *call, size_t bytes, long error)
{
    *call->done = bytes ? (long)bytes : error;
    faults_wake(call->to, bytes);
    trace("%s of %zu to %#lx from %#lx says %zu, error %ld", call->name, call->bytes / PAGE_BYTES,
          call->to, space_contains(call->from, 1) ? call->from : 0, bytes / PAGE_BYTES, error);
    return bytes == 0 ? error : bytes < call->bytes ? -EAGAIN : 0;
}

static long fill(const struct filling *call)
{
    if (is_changing())
        return *call->done = -EAGAIN;
    if (call->bytes == 0)
        return -EINVAL;
    if (!is_one_watched_mapping(call->to, call->bytes))
        return finish(call, 0, -ENOENT);
    size_t stop = one_in(scenario.balks_one_in) ? page_floor(roll(call->bytes)) : call->bytes;
    size_t done = 0;
    long error = 0;
    for (; done < call->bytes; done += PAGE_BYTES) {
        error = done == stop ? -EAGAIN
                : entry_at(call->to + done)->kind != HOLE
                    ? -EEXIST
                    : call->fill(call->to + done, call->from + done);
        if (error)
            break;
        entry_at(call->to + done)->is_protected = call->protects;
    }
    if (call->fill == move_page && scenario.understates_moves && done > 0 &&
        (error || one_in(32))) {
        error = error ? error : -EAGAIN;
        meet(MOVE_UNDERSTATED);
        trace("MOVE has moved %zu", done / PAGE_BYTES);
        done = page_floor(roll(done));
    }
    return finish(call, done, error);
}

static bool can_move(const struct uffdio_move *call)
{
    const struct traits *target = &entry_at(call->dst)->traits,
                        *source = &entry_at(call->src)->traits;
    return is_one_watched_mapping(call->dst, call->len) &&
           mapping_end(call->src, call->src + call->len) == call->src + call->len &&
           !source->maps_frames && !target->maps_frames && source->access == target->access &&
           (source->access & PROT_WRITE);
}

static long move(struct uffdio_move *call)
{
    struct filling filling = {"MOVE",    move_page, call->dst,  call->src,
                              call->len, false,     &call->move};
    if (!change_is_under_way() && !can_move(call))
        return finish(&filling, 0, -EINVAL);
    bool moves_whole = call->len == LEAF_BYTES && entry_at(call->src)->is_huge;
    if (moves_whole)
        huge_page_split(entry_at(call->src)->page);
    long result = fill(&filling);
    if (moves_whole && result == 0)
        huge_page_make(call->dst);
    return result;
}

static long write_protect(const struct uffdio_writeprotect *call)
{
    uintptr_t start = call->range.start, end = start + call->range.len;
    bool on = call->mode & UFFDIO_WRITEPROTECT_MODE_WP;
    if (is_changing())
        return -EAGAIN;
    trace("WRITEPROTECT of %llu at %#lx: %d", call->range.len / PAGE_BYTES, start, on);
    FOR_EACH_PAGE (at, start, end) {
        struct entry *entry = entry_at(at);
        if (!(entry->traits.watch & UFFDIO_REGISTER_MODE_WP))
            return -ENOENT;
        if (call->range.len < LEAF_BYTES)
            huge_page_unmap_whole(at);
        entry->is_protected = on && entry->kind != HOLE;
    }
    if (!on)
        faults_wake(start, end - start);
    return 0;
}

static long set_watch(struct uffdio_range range, unsigned mode)
{
    bool is_any_mapped = false;
    FOR_EACH_PAGE (at, range.start, range.start + range.len) {
        const struct traits *traits = &entry_at(at)->traits;
        if (traits->origin && (mode & UFFDIO_REGISTER_MODE_MINOR) && !traits->maps_frames)
            return -EINVAL;
        is_any_mapped |= traits->origin != 0;
    }
    FOR_EACH_PAGE (at, range.start, range.start + range.len)
        if (entry_at(at)->traits.origin)
            entry_at(at)->traits.watch = mode;
    return is_any_mapped ? 0 : -EINVAL;
}

long kernel_userfaultfd_ioctl(unsigned long request, void *argument)
{
    struct uffdio_range *range = argument; /* most begin with one */
    struct uffdio_copy *copy = argument;
    struct uffdio_continue *resume = argument;
    switch (request) {
    case UFFDIO_REGISTER:
        return set_watch(*range, ((struct uffdio_register *)argument)->mode);
    case UFFDIO_UNREGISTER:
        faults_wake(range->start, range->len);
        return set_watch(*range, 0);
    case UFFDIO_WAKE:
        trace("WAKE of %llu at %#llx", range->len / PAGE_BYTES, range->start);
        faults_wake(range->start, range->len);
        return 0;
    case UFFDIO_COPY:
        return fill(&(struct filling){"COPY", copy_page, copy->dst, copy->src, copy->len,
                                      copy->mode & UFFDIO_COPY_MODE_WP, &copy->copy});
    case UFFDIO_ZEROPAGE:
        return fill(&(struct filling){"ZEROPAGE", map_zero_page, range->start, 0, range->len, false,
                                      &((struct uffdio_zeropage *)argument)->zeropage});
    case UFFDIO_CONTINUE:
        return fill(&(struct filling){"CONTINUE", map_frame, range->start, 0, range->len,
                                      resume->mode & UFFDIO_CONTINUE_MODE_WP, &resume->mapped});
    case UFFDIO_POISON:
        return fill(&(struct filling){"POISON", poison_page, range->start, 0, range->len, false,
                                      &((struct uffdio_poison *)argument)->updated});
    case UFFDIO_MOVE:
        return move(argument);
    case UFFDIO_WRITEPROTECT:
        return write_protect(argument);
    default:
        fail("the fake lacks ioctl %#lx", request);
    }
}
