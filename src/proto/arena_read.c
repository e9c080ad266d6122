/* A direct read takes no lock. It reads the slot's record, whose generation shows whether the
 * slot is still the one that was put, and then the bytes it points to. The blade may move or free
 * those bytes in between; the checksum catches that. pread() is used because touching a hole
 * through a mapping would allocate memory. */
#include "proto/arena_read.h"

#include <errno.h>
#include <lz4.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "proto/arena_format.h"

#define RECORDS_BYTES 2048
#define ATTEMPTS 2 /* compaction may move a slot under the first */

static bool decompress(const void *packed, uint32_t length, void *page)
{
    return LZ4_decompress_safe(packed, page, (int)length, PAGE_BYTES) == PAGE_BYTES;
}

bool slot_unpack(const void *stored, uint32_t length, void *page)
{
    if (length != PAGE_BYTES)
        return decompress(stored, length, page);
    memcpy(page, stored, PAGE_BYTES);
    return true;
}

static bool read_exactly(int fd, void *data, size_t length, uint64_t offset)
{
    return pread(fd, data, length, (off_t)offset) == (ssize_t)length;
}

int arena_reader_open(struct arena_reader *reader, int fd)
{
    struct arena_header header;
    ssize_t length = pread(fd, &header, sizeof(header), 0);
    if (length < 0)
        return -errno;
    if (length != sizeof(header) || header.magic != ARENA_MAGIC || header.version != ARENA_VERSION)
        return -EPROTO;
    reader->fd = fd;
    reader->delay_ns = min_u64(header.read_delay_ns, MILLISECONDS(1));
    return 0;
}

static bool is_current(uint64_t word, uint64_t place)
{
    return place && slot_generation(word) == slot_generation(place) &&
           slot_length_is_valid(slot_length(word));
}

/* Reads the records of the first few slots at once. Returns how many of those are current. */
static size_t read_words(int fd, const struct arena_page *wanted, size_t count, uint64_t *words)
{
    char records[RECORDS_BYTES];
    uint64_t low = place_record_offset(wanted[0].place), high = low;
    size_t near = 1;
    for (; near < count; near++) {
        uint64_t offset = place_record_offset(wanted[near].place);
        if (max_u64(high, offset) - min_u64(low, offset) > sizeof(records) - sizeof(*words))
            break;
        low = min_u64(low, offset);
        high = max_u64(high, offset);
    }
    if (!read_exactly(fd, records, high - low + sizeof(*words), low))
        return 0;
    for (size_t i = 0; i < near; i++) {
        memcpy(&words[i], records + (place_record_offset(wanted[i].place) - low), sizeof(*words));
        if (!is_current(words[i], wanted[i].place))
            return i;
    }
    return near;
}

/* Reads one packed page, or plain ones that lie side by side. Returns how many. */
static size_t read_data(int fd, const uint64_t *words, size_t count, char *pages)
{
    uint64_t offset = slot_offset(words[0]);
    size_t run = 0;
    while (run < count && slot_length(words[run]) == PAGE_BYTES &&
           slot_offset(words[run]) == offset + run * PAGE_BYTES)
        run++;
    if (run > 0)
        return read_exactly(fd, pages, run * PAGE_BYTES, offset) ? run : 0;
    char packed[ARENA_MAX_PACKED_BYTES];
    uint32_t length = slot_length(words[0]);
    return read_exactly(fd, packed, length, offset) && decompress(packed, length, pages);
}

static size_t read_slots(int fd, const struct arena_page *wanted, size_t count, char *pages)
{
    uint64_t words[ARENA_RUN_PAGES];
    count = read_words(fd, wanted, count, words);
    size_t read = 0;
    for (size_t done = 0; done < count; done++) {
        char *page = pages + done * PAGE_BYTES;
        if (done == read)
            read += read_data(fd, words + done, count - done, page);
        if (done == read || page_checksum(page) != wanted[done].checksum)
            return done;
    }
    return count;
}

size_t arena_read_run(struct arena_reader *reader, const struct arena_page *wanted, size_t count,
                      char *pages)
{
    if (reader->delay_ns) {
        count = 1;
        for (uint64_t due_ns = now_ns() + reader->delay_ns; now_ns() < due_ns;)
            continue;
    }
    size_t done = 0;
    for (int attempt = 0; done == 0 && attempt < ATTEMPTS; attempt++)
        done = read_slots(reader->fd, wanted, count, pages);
    return done;
}

bool arena_read(struct arena_reader *reader, uint64_t place, uint64_t checksum, void *page)
{
    return arena_read_run(reader, &(struct arena_page){place, checksum}, 1, page) == 1;
}
