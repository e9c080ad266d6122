#include "host/records.h"

#include <string.h>

#include "kernel/calls.h"
#include "kernel/frame_file.h"
#include "proto/arena_read.h"
#include "redirect.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static struct record table[FRAME_COUNT];
static struct kept {
    struct content content;
    bool is_lost;
    bool has_moved;    /* on the blade, so that its place is stale */
    bool has_outsider; /* another guest holds it */
} kept[FRAME_COUNT];

static uint32_t lowest_free = 1, highest_used = 1;
static uint32_t frames_by_checksum[4099];
static uint32_t bound[KNOWN_HOLDS], copied[KNOWN_HOLDS];
static struct content lost[64];
static size_t lost_count;

const struct record *host_record_table(void)
{
    return table;
}

uint32_t host_record_create(struct content content, bool is_frame)
{
    while (table[lowest_free].references)
        require(++lowest_free < FRAME_COUNT, "the host has run out of records");
    uint32_t record = lowest_free;
    highest_used = max_u64(highest_used, record);
    kept[record] = (struct kept){.content = content};
    table[record] = (struct record){.checksum = content_checksum(content),
                                    .place = record,
                                    .arena = scenario.has_arena && !one_in(8) ? ARENA_NUMBER : 0,
                                    .is_frame = is_frame};
    if (is_frame) {
        frames_by_checksum[table[record].checksum % COUNT_OF(frames_by_checksum)] = record;
        host_fill_frame(record);
    }
    return record;
}

static void release(uint32_t record)
{
    if (record == 0 || --table[record].references > 0)
        return;
    frame_file_punch(record);
    table[record] = (struct record){0};
    lowest_free = min_u64(lowest_free, record);
}

static void set_outsider(uint32_t record, bool holds)
{
    bool held = kept[record].has_outsider;
    kept[record].has_outsider = holds;
    table[record].references += holds;
    release(held ? record : 0);
}

struct content host_record_content(uint32_t record)
{
    return kept[record].content;
}

bool host_record_is_lost(uint32_t record)
{
    return kept[record].is_lost;
}

uint32_t host_find_frame(uint64_t checksum)
{
    uint32_t record = frames_by_checksum[checksum % COUNT_OF(frames_by_checksum)];
    return table[record].filled && table[record].checksum == checksum ? record : 0;
}

void host_fill_frame(uint32_t record)
{
    frame_file_write(record, kept[record].content);
    table[record].filled = true;
}

uint32_t host_record_of(uint32_t hold)
{
    require(hold < KNOWN_HOLDS, "hold %u is too high for so few pages", hold);
    return bound[hold];
}

void host_bind(uint32_t hold, uint32_t record)
{
    uint32_t old = host_record_of(hold);
    bound[hold] = record;
    table[record].references += record != 0;
    release(old);
}

size_t host_count_holds(void)
{
    size_t count = 0;
    for (uint32_t hold = 0; hold < KNOWN_HOLDS; hold++)
        count += bound[hold] != 0;
    return count;
}

void host_copy_holds(void)
{
    memcpy(copied, bound, sizeof(copied));
    for (uint32_t hold = 0; hold < KNOWN_HOLDS; hold++)
        if (copied[hold])
            set_outsider(copied[hold], true);
}

void host_switch_to_copy(void)
{
    for (uint32_t hold = 0; hold < KNOWN_HOLDS; hold++)
        if (copied[hold] || bound[hold])
            host_bind(hold, copied[hold]);
}

void host_evict_frame(const struct channel *channel, uint32_t record)
{
    if (!table[record].filled)
        return;
    if (record - (uint32_t)(channel->hazard >> 32) < (uint32_t)channel->hazard) {
        meet(FRAME_SAVED_BY_HAZARD);
        return;
    }
    table[record].filled = false;
    frame_file_punch(record);
    if (one_in(4)) /* a read through a mapping that nobody watches */
        frame_file_write(record, ZEROS);
}

static void lose(uint32_t record)
{
    if (table[record].filled || lost_count == COUNT_OF(lost))
        return;
    kept[record].is_lost = true;
    lost[lost_count++] = kept[record].content;
}

void host_disturb_records(const struct channel *channel, bool keeps_outsiders)
{
    uint32_t first = 1 + roll(highest_used), end = first + roll_size(64);
    uint64_t choice = roll(6);
    for (uint32_t record = first; record < end && record <= highest_used; record++) {
        if (!table[record].references)
            continue;
        if (choice <= 1)
            host_evict_frame(channel, record);
        else if (choice == 2)
            kept[record].has_moved = true;
        else if (choice == 3 && table[record].is_frame)
            set_outsider(record, true);
        else if (choice == 4 && !keeps_outsiders)
            set_outsider(record, false);
        else if (choice == 5 && scenario.loses_pages && one_in(16))
            lose(record);
    }
}

bool host_has_lost(struct content content)
{
    for (size_t i = 0; i < lost_count; i++)
        if (content_equal(lost[i], content))
            return true;
    return false;
}

/* The agent's two ways of reading by itself. */

ssize_t fake_pread(int fd, void *bytes, size_t count, off_t offset)
{
    require(fd == FD_FRAMES && count == PAGE_BYTES, "the fake lacks such a pread");
    content_write(bytes, frame_file_read(offset / PAGE_BYTES));
    return PAGE_BYTES;
}

int arena_reader_open(struct arena_reader *reader, int fd)
{
    reader->fd = fd;
    return 0;
}

size_t arena_read_run(struct arena_reader *reader, const struct arena_page *wanted, size_t count,
                      char *pages)
{
    (void)reader;
    preempt();
    size_t done = 0;
    for (; done < count; done++) {
        const struct kept *slot = &kept[wanted[done].place];
        if (slot->is_lost || slot->has_moved ||
            content_checksum(slot->content) != wanted[done].checksum)
            break;
        meet(PAGE_READ_FROM_ARENA);
        content_write(pages + done * PAGE_BYTES, slot->content);
    }
    return done;
}
