#include "export/direct.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/swap_safety.h"
#include "proto/export.h"

static struct {
    const volatile struct export_header *header;
    const volatile uint32_t *record_of_block; /* the host's own table of our holds */
    int records_fd; /* read, not mapped: mapped records would cost us 32 bytes a block */
    struct arena {
        uint32_t number;
        struct arena_reader reader;
    } arenas[GUEST_ARENAS];
} view;

bool direct_open(int lease_fd, int records_fd, uint64_t blocks)
{
    size_t length = PAGE_BYTES + (blocks + 1) * sizeof(uint32_t);
    const char *file = mmap(NULL, length, PROT_READ, MAP_SHARED, lease_fd, 0);
    if (file == MAP_FAILED) {
        log_error("cannot map the table of blocks: %s; raise `ulimit -v`", strerror(errno));
        return false;
    }
    swap_safety_populate(file, length, false);
    view.header = (const struct export_header *)(file + EXPORT_HEADER_OFFSET);
    view.record_of_block = (const uint32_t *)(file + PAGE_BYTES) + 1;
    view.records_fd = records_fd;
    return true;
}

static struct arena *find_arena(uint32_t number)
{
    for (size_t i = 0; i < GUEST_ARENAS; i++)
        if (view.arenas[i].number == number)
            return &view.arenas[i];
    return NULL;
}

void direct_set_arena(uint32_t number, int fd)
{
    struct arena *arena = number ? find_arena(number) : NULL;
    if (arena) {
        close(arena->reader.fd);
        arena->number = 0;
    }
    arena = number && fd >= 0 ? find_arena(0) : NULL;
    if (arena && arena_reader_open(&arena->reader, fd) == 0)
        arena->number = number;
    else if (fd >= 0)
        close(fd);
}

void direct_drop_arenas(void)
{
    for (size_t i = 0; i < GUEST_ARENAS; i++)
        direct_set_arena(view.arenas[i].number, -1);
}

bool direct_host_is_preparing(void)
{
    return view.header->is_preparing;
}

bool direct_is_hole(uint64_t block)
{
    return view.record_of_block[block] == 0 && !view.header->is_damaged;
}

static bool has_arena(void)
{
    uint32_t numbers = 0;
    for (size_t i = 0; i < GUEST_ARENAS; i++)
        numbers |= view.arenas[i].number;
    return numbers != 0;
}

/* The host may be changing a record's place as we read it, but not its checksum. */
size_t direct_read(uint64_t first, size_t count, char *pages)
{
    struct record records[DIRECT_RUN_PAGES];
    uint32_t number = view.record_of_block[first];
    size_t run = 1;
    while (run < count && view.record_of_block[first + run] == number + run)
        run++;
    if (!number || !has_arena() ||
        file_read_at(view.records_fd, records, run * sizeof(*records), number * sizeof(*records)))
        return 0;
    struct arena *arena = records[0].arena ? find_arena(records[0].arena) : NULL;
    struct arena_page wanted[DIRECT_RUN_PAGES];
    size_t near = 0;
    for (; arena && near < run && records[near].arena == arena->number; near++)
        wanted[near] = (struct arena_page){records[near].place, records[near].checksum};
    return near ? arena_read_run(&arena->reader, wanted, near, pages) : 0;
}
