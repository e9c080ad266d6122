#include "agent/client/records.h"

#include <sys/mman.h>
#include <unistd.h>

#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "proto/ticket.h"

static struct view {
    int table_fd;
    int frames_fd;
    const struct record *table;
    size_t mapped;
    size_t next_arena;
    struct arena {
        uint32_t number;
        struct arena_reader reader;
    } arenas[GUEST_ARENAS];
} view;

void records_open(int table_fd, int frames_fd)
{
    view = (struct view){.table_fd = table_fd, .frames_fd = frames_fd};
}

static struct arena *find_arena(uint32_t number)
{
    for (size_t i = 0; number && i < GUEST_ARENAS; i++)
        if (view.arenas[i].number == number)
            return &view.arenas[i];
    return NULL;
}

void records_set_arena(uint32_t number, int fd)
{
    struct arena *arena = find_arena(number);
    if (!arena && fd < 0)
        return;
    if (!arena)
        arena = &view.arenas[view.next_arena++ % GUEST_ARENAS];
    if (arena->number)
        close(arena->reader.fd);
    arena->number = fd >= 0 && arena_reader_open(&arena->reader, fd) == 0 ? number : 0;
    if (!arena->number)
        close(fd);
}

int records_frames_fd(void)
{
    return view.frames_fd;
}

/* With no address space left, each record is read afresh. A caller looks at two at a time at most.
 */
static const struct record *copy_of_record(uint32_t number)
{
    static struct record copies[4];
    static size_t next;
    struct record *copy = &copies[next++ % COUNT_OF(copies)];
    if (pread(view.table_fd, copy, sizeof(*copy), (off_t)(number * sizeof(*copy))) != sizeof(*copy))
        die("the host answered with a record that it does not have", 0);
    return copy;
}

const struct record *record_at(uint32_t number)
{
    if (number >= view.mapped) {
        size_t wanted = min_u64(RECORD_LIMIT, max_u64(1 << 18, 2 * (uint64_t)number));
        const struct record *table =
            number < wanted ? own_map_file(view.table_fd, wanted * sizeof(*table), PROT_READ)
                            : NULL;
        if (!table)
            return copy_of_record(number);
        if (view.table)
            os_unmap((uintptr_t)view.table, view.mapped * sizeof(*table));
        view.table = table;
        view.mapped = wanted;
    }
    return &view.table[number];
}

/* The frame may be punched meanwhile, but then the checksum fails. */
static bool read_frame(uint32_t number, void *page)
{
    const struct record *record = record_at(number);
    return record->filled &&
           pread(view.frames_fd, page, PAGE_BYTES, (off_t)(number * PAGE_BYTES)) == PAGE_BYTES &&
           page_checksum(page) == record->checksum;
}

static size_t read_slots(const uint32_t *numbers, size_t count, void *pages)
{
    struct arena *arena = find_arena(record_at(numbers[0])->arena);
    struct arena_page wanted[READING_PAGES];
    size_t run = 0;
    for (; arena && run < count; run++) {
        const struct record *record = record_at(numbers[run]);
        if (record->arena != arena->number || (run > 0 && record->filled))
            break;
        wanted[run] = (struct arena_page){record->place, record->checksum};
    }
    return run ? arena_read_run(&arena->reader, wanted, run, pages) : 0;
}

struct reading records_read(const uint32_t *numbers, size_t count)
{
    static _Alignas(4096) char pages[READING_PAGES * PAGE_BYTES];
    count = min_u64(count, READING_PAGES);
    size_t frames = 0;
    while (frames < count && read_frame(numbers[frames], pages + frames * PAGE_BYTES))
        frames++;
    return (struct reading){pages, frames ? frames : read_slots(numbers, count, pages), !frames};
}

bool record_is_in_arena(uint32_t number)
{
    return find_arena(record_at(number)->arena) != NULL;
}
