#include "kernel/frame_file.h"

#include "kernel/space.h"
#include "report.h"

static struct frame {
    struct content content;
    bool exists, was_mapped;
} frames[FRAME_COUNT];

static struct frame *find(uint32_t frame)
{
    require(frame < FRAME_COUNT, "frame %u is beyond the file", frame);
    return &frames[frame];
}

bool frame_file_has(uint32_t frame)
{
    return find(frame)->exists;
}

struct content frame_file_read(uint32_t frame)
{
    return find(frame)->content;
}

void frame_file_write(uint32_t frame, struct content content)
{
    find(frame)->content = content;
    find(frame)->exists = true;
}

void frame_file_punch(uint32_t frame)
{
    const struct entry *entry = entry_at(PROGRAM_START);
    for (uintptr_t at = PROGRAM_START; find(frame)->was_mapped && at < PROGRAM_END;
         at += PAGE_BYTES, entry++)
        if (entry->kind == FRAME_PAGE && frame_at(at) == frame)
            entry_clear(at);
    *find(frame) = (struct frame){0};
}

void frame_file_map(uintptr_t address)
{
    struct frame *frame = find(frame_at(address));
    frame->exists = frame->was_mapped = true;
    entry_at(address)->kind = FRAME_PAGE;
}
